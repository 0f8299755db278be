import numpy as np
import pytest

import jaxcoexist as jc

MODEL = jc.models.Ricker(G=1, Y=[4, 5], s=0, alpha=[[1, 0.5], [0.5, 1]], species=["oat", "<i>rye"])
Y = np.linspace(2, 7, 6)
OVER = {"Y1": Y, "Y2": Y}
SHORT = {"steps": 400, "burn_in": 400}


def test_the_plane_and_the_point_follow_the_sliders_and_nothing_compiles(compilations):
    live = jc.explore(MODEL, OVER, **SHORT)
    assert {"Y1", "G[oat]", "s[<i>rye]", "alpha[oat,<i>rye]"} < live.sliders.keys()
    assert "Y[oat]" not in live.sliders
    compilations.clear()
    pictures = {live._repr_mimebundle_()["image/png"]}
    for name, value in {"alpha[oat,<i>rye]": 0.9, "Y1": 2.0}.items():
        live.sliders[name].value = value
        pictures.add(live._repr_mimebundle_()["image/png"])
    assert len(pictures) == 3
    np.testing.assert_allclose(live.plane.rate[..., 0], np.log(Y)[:, None] - 0.9 * np.log(Y), atol=1e-8)
    assert live.model.Y.tolist() == [2, 5]
    assert f"{np.log(2) - 0.9 * np.log(5):.6g} ±" in live._text.value
    assert "&lt;i&gt;rye excludes the other" in live._text.value
    # Residents that die or never settle send a plain sweep to other kernels.
    for name, value in {"G[oat]": 0.0, "alpha[<i>rye,<i>rye]": 0.0}.items():
        live.sliders[name].value = value
    assert not live.plane.jc.mask("ok").any()
    assert not compilations


@pytest.mark.slow
def test_a_plane_that_shares_nothing_agrees_with_sweep_when_a_zero_is_moved(compilations):
    model = jc.models.SeedPredation(G=0.5, Y=[4, 5], s=0.8, a=[0.5, 0.75], sp=0.2)
    over = {"sp": np.linspace(0.1, 0.3, 16), "G": np.linspace(0.4, 0.6, 16)}
    live = jc.explore(model, over, sliders={"w": None, "Y2": (2, 1e4)})
    compilations.clear()
    for name, value in [("Y2", 1e4), ("Y2", 4.5), ("w", 0.5)]:
        live.sliders[name].value = value
    assert not compilations
    plain = jc.sweep(live.model, over)
    np.testing.assert_allclose(live.plane.rate, plain.rate, atol=1e-8)
    assert live.plane.outcome.equals(plain.outcome)


def test_values_that_the_model_refuses_hide_the_picture():
    class Ordered(jc.models.Ricker):
        def validate(self):
            if np.max(self.s) > 0.5:
                raise ValueError("s is <too> high")

    live = jc.explore(Ordered(**MODEL._arguments()), OVER, sliders="s", **SHORT)
    live.sliders["s"].value = 0.9
    assert (live._picture.layout.visibility, "s is &lt;too&gt; high" in live._text.value) == ("hidden", True)
    live.sliders["s"].value = 0.2
    assert (live._picture.layout.visibility, live.model.s.tolist()) == ("visible", 0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": {"Y1": Y}}, "needs two parameters"),
        ({"over": {"Y1": Y, "Y2": [3, 3]}}, "two different values"),
        ({"sliders": ["Y"]}, "an axis or another slider"),
        ({"sliders": ["alpha"]}, r"Name each, as in 'alpha\[oat,oat\]'"),
        ({"sliders": {"s1": (0, 2)}}, "between 0 and 1"),
        ({"sliders": {"s1": (1, 0)}}, r"\(low, high\)"),
        ({"store": "run.zarr"}, "takes no store"),
        ({"model": jc.models.Ricker(1, 2, 0, 1, species=6)}, "too many to show"),
    ],
)
def test_bad_arguments_name_the_cure(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.explore(**{"model": MODEL, "over": OVER} | arguments)
