import numpy as np
import pytest

import jaxcoexist as jc


@pytest.mark.parametrize("cells", [3, 300])
@pytest.mark.parametrize("analysis", [jc.sweep_pairs, jc.niche_differences])
def test_an_axis_need_not_touch_every_pair(analysis, cells):
    model, Y1 = jc.models.BevertonHolt(G=1, Y=[3, 4, 5], s=0, alpha=0.5 + np.eye(3)), np.linspace(2, 9, cells)
    found, last = analysis(model, {"Y1": Y1}), analysis(model.replace(Y1=9))
    for name, variable in last.data_vars.items():
        np.testing.assert_allclose(found[name][-1], variable, atol=1e-8, err_msg=name)
