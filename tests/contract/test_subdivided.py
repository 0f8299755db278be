"""What a structured model or a landscape may be given, and what it says when it is given something else."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import plants, words
from subdivided import FOUR_PATCHES, LENGTH, LOCAL, SIZES, TABLE, TWO_STAGES

import jaxcoexist as jc


class Shrub(jc.StructuredModel):
    stages = ("young", "old")
    survival = jc.per_species(0, 1, ndim=1)
    grows = jc.per_species(0, 1, default=0.3)

    def factors(self, N, state):
        return {"C": jnp.sum(N)}

    def projection(self, factors):
        young, old = self.survival.T
        return self.matrices([[young - self.grows, 5 / (1 + factors["C"])], [self.grows, old]])


SHRUB = Shrub([[0.5, 0.8], [0.6, 0.7]], species=["oak", "ash"])


def test_an_entry_is_named_by_species_and_stage():
    assert SHRUB.replace({"survival[ash,young]": 0.9}).survival.tolist() == [[0.5, 0.8], [0.9, 0.7]]
    table = pd.DataFrame({"old": [0.8, 0.7], "young": [0.5, 0.6]}, ["oak", "ash"])
    np.testing.assert_array_equal(Shrub(table).survival, SHRUB.survival)
    with pytest.raises(ValueError, match="young, old"):
        SHRUB.replace({"survival[ash,seed]": 0.9})
    # The species compete for one factor, so equal ones are neutral.
    found = jc.sweep(SHRUB.replace({"survival[oak,young]": 0.6}), {"survival[oak,old]": [0.6, 0.7, 0.8]}, **LENGTH)
    assert np.sign(found.rate.sel(invader="oak").round(9)).values.tolist() == [-1, 0, 1]


def test_a_negative_entry_is_named():
    with pytest.raises(
        jc.ModelError, match=r"negative entry, -0.1, from stage 'young' to stage 'young' of species ash"
    ):
        jc.sweep(SHRUB.replace(grows=[0.3, 0.7]))


@pytest.mark.slow
def test_a_negative_entry_in_some_cells_flags_those():
    with pytest.warns(UserWarning, match=r"negative entry.*species oak"):
        found = jc.sweep(SHRUB, {"survival[oak,young]": [0.29, 0.5]}, **LENGTH)
    assert words(found.status) == [["not_finite"] * 2, ["ok"] * 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"projection": lambda self, factors: jnp.eye(2)}, r"shape \(2, 2, 2\), but its result has shape \(2, 2\)"),
        ({"initial": lambda self: {"N": np.ones((2, 3))}}, r"\(species, stage\), shape \(2, 2\)"),
        ({"factors": lambda self, N, state: {"mix": N.sum()}}, "a name that results need"),
        ({"stages": ("a", "a")}, "stages must be different names"),
    ],
)
def test_a_wrong_shape_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jc.sweep(type("Wrong", (Shrub,), changes)(SHRUB.survival))


def test_a_mesh_that_is_too_short_gives_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jc.simulate(SIZES, steps=1)
    with pytest.warns(UserWarning, match="species 2 grow off the mesh"):
        jc.simulate(SIZES.replace(g2=1.6), steps=1)


def test_a_mesh_follows_the_midpoint_rule(x64):
    mesh = jc.Mesh(-6, 8, 140)
    kernel = np.asarray(mesh.normal([0, 1.5], 0.8))
    np.testing.assert_allclose([kernel.sum(axis=0), mesh.z @ kernel], [[1, 1], [0, 1.5]], atol=1e-9)
    with pytest.raises(ValueError, match="low below high"):
        jc.Mesh(2, 1, 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dispersal": np.full((4, 4), 0.3)}, "creates individuals: column 1 sums to 1.2"),
        ({"dispersal": np.tile([0.7, 0.1, 0.1, 0.1], (4, 1))}, "transpose it"),
        ({"dispersal": -np.eye(4)}, "dispersal must be at least 0"),
        ({"dispersal": np.eye(3)}, "must be 4 x 4"),
        ({"dispersal": 1.5}, "dispersal must be between 0 and 1"),
        ({"kernel": [0.5, 0.5, 0.5]}, "kernel creates individuals"),
        ({"kernel": [0.5, 0.5]}, "odd length"),
        ({"shape": (2, 3)}, r"patches\['Y'\] has 4, shape has 6"),
        ({"patches": {"Y": TABLE.T}}, r"has shape \(2, 4\), but needs one row a patch"),
        ({"patches": {"Y": -TABLE}}, r"patches\['Y'\] must be at least 0"),
        ({"patches": {"y": TABLE}}, "Did you mean 'Y'"),
        ({"patches": {"Y": jc.env.LogNormal(0, 1)}}, "how many patches"),
        ({"independent": "s"}, "s cannot be independent"),
    ],
)
def test_a_wrong_landscape_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.Landscape(LOCAL, **{"patches": {"Y": TABLE}} | arguments)


def test_a_landscape_needs_the_model_of_one_patch():
    with pytest.raises(TypeError, match="the model of one patch"):
        jc.Landscape(FOUR_PATCHES, 3)


def test_a_table_is_matched_by_name_and_can_be_replaced():
    local = LOCAL.replace(species=["oat", "rye"])
    land = jc.Landscape(local, {"Y": pd.DataFrame(TABLE[:, ::-1], columns=["rye", "oat"])})
    np.testing.assert_array_equal(land.Y, TABLE.T)
    assert land.replace(Y=3).replace({"Y[rye,4]": 1}).Y.tolist() == [[3, 3, 3, 3], [3, 3, 3, 1]]
    with pytest.raises(ValueError, match="use Y_scale"):
        land.replace(Y1=3)
    np.testing.assert_array_equal(jc.subset(land, ["rye"]).Y, TABLE.T[1:])


def test_a_random_field_has_its_correlations():
    field = jc.env.LogNormal([1, 2], 0.5, rho=0.6, autocorrelation=0.7)
    logs = np.log(jc.Landscape(LOCAL, {"Y": field}, shape=(150, 150)).Y).reshape(2, 150, 150)
    np.testing.assert_allclose([logs.mean(axis=(1, 2)), logs.std(axis=(1, 2))], [[1, 2], [0.5, 0.5]], atol=0.05)
    others = [logs[1], np.roll(logs[0], 1, 0), np.roll(logs[0], 1, 1)]
    np.testing.assert_allclose(
        [np.corrcoef(logs[0].ravel(), x.ravel())[0, 1] for x in others], [0.6, 0.7, 0.7], atol=0.05
    )


def test_a_landscape_can_be_pickled():
    land = jc.Landscape(plants(), {"Y": TABLE}, kernel=[0.2, 0.6, 0.2], P_dispersal=0.3)
    copy = pickle.loads(pickle.dumps(land))
    assert type(copy) is type(land) and repr(copy) == repr(land)


@pytest.mark.parametrize("model", [TWO_STAGES, FOUR_PATCHES])
def test_an_analysis_with_no_meaning_names_another(model):
    with pytest.raises(ValueError, match=r"no meaning with stages or patches.*jc.partition"):
        jc.niche_differences(model)
    with pytest.raises(ValueError, match=r"no meaning with stages or patches.*jc.invasion_graph"):
        jc.feasibility(model)


def test_a_wrapped_function_has_its_warning_in_a_landscape_too():
    land = jc.Landscape(jc.from_growth(lambda N, Y: Y / (1 + N.sum()), Y=[4, 2]), {"Y": TABLE})
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="from_growth"):
        warnings.simplefilter("error")
        jc.partition(land)


@pytest.mark.slow
def test_a_threshold_that_lies_off_the_mesh_gives_the_warning_too():
    with pytest.warns(UserWarning, match="species 2 grow off the mesh"):
        jc.boundary(SIZES.replace(f2=0.01 * SIZES.f[1]), "g2", within=(0.5, 3), invaders=2)
