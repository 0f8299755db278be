"""The engine's passes, one at a time, on the arithmetic of the generated models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fuzz.generated import MIXES, OPAQUE, mixed
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcoexist.engine.symbolic import numeric
from jaxcoexist.engine.symbolic.graph import Graph
from jaxcoexist.engine.symbolic.unroll import unroll
from jaxcoexist.numerics import cancellation, wide

POINTS = np.array([[0, 0.3, 2.5], [0.05, 0, 0], [1.5, 0.7, 0.004]])


@pytest.mark.slow
def test_every_way_of_mixing_has_its_graph(x64):
    expected = jax.jit(lambda points: {name: jax.vmap(mixed([name], 0))(points) for name in MIXES})(POINTS)
    for name in MIXES:
        graph = Graph()
        (outputs,) = unroll(graph, jax.make_jaxpr(mixed([name], 0))(POINTS[0]), [graph.inputs("x", (3,))])
        assert graph.has_opaque(graph.ancestors(outputs)) == (name in OPAQUE), name
        if name not in OPAQUE:
            values = numeric.evaluate(graph, outputs, {"x": POINTS})
            found = np.stack([np.broadcast_to(values[number], 3) for number in outputs], 1)
            np.testing.assert_allclose(found, expected[name], rtol=1e-12, err_msg=name)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.sampled_from(list(MIXES)), min_size=3, max_size=5), st.integers(0, 100))
def test_every_rewriting_keeps_a_function_s_values(names, seed):
    function = mixed(names, seed)

    def every_way(points):
        widened = jax.vmap(lambda x: wide.plain(wide.call(function, wide.density(jnp.log(x)))))(points)
        restored = jax.vmap(lambda x: cancellation.accurately(function, x))(points)
        return jax.vmap(function)(points), widened, restored

    with jax.enable_x64(True):
        plain, *others = jax.jit(every_way)(POINTS)
    for other in others:
        np.testing.assert_allclose(other, plain, rtol=1e-11)
