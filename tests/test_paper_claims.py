"""What each paper says of its figures, checked on the figure modules at a small size."""

import functools
import importlib
import pkgutil

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, python, slow, words

import jaxcoexist as jc
import sweeps
from sweeps import _richness
from sweeps._figure import Run

RUN = Run(options={"progress": False})


def module(name):
    return importlib.import_module(f"sweeps.{name}")


@functools.cache
def data(name, resolution=48, **options):
    figure, found = module(name).draw(Run(resolution, options))
    figure.canvas.draw()
    return found


def area(plane):
    return int((plane.outcome == 0).sum())


def test_the_command_saves_a_picture_and_its_data(tmp_path):
    flags = ["--resolution", 8, "--steps", 200, "--seed", 1, "--device", "cpu", "--set", "sp=0.4", "--format", "svg"]
    assert "wrote" in python("-m", "sweeps.kc2008_fig5", *flags, "--out", tmp_path)
    saved = jc.load(tmp_path / "kc2008_fig5.nc")
    assert (saved.rate.shape, saved.attrs["steps"]) == ((8, 8, 2), 200)
    assert '"sp": 0.4' in saved.attrs["parameters"]
    assert (tmp_path / "kc2008_fig5.svg").stat().st_size > 5000


def test_every_figure_is_in_the_gallery_and_is_tested_here():
    gallery, here = (ROOT / "docs/gallery.md").read_text(), (ROOT / "tests/test_paper_claims.py").read_text()
    for name in (found.name for found in pkgutil.iter_modules(sweeps.__path__) if not found.name.startswith("_")):
        assert f"python -m sweeps.{name}`" in gallery
        assert (ROOT / f"docs/figures/{name}.png").exists()
        assert f'"{name}"' in here


def test_kc2008_fig2_needs_the_attacked_species_to_be_the_more_productive():
    plane = data("kc2008_fig2")[""]
    assert area(plane) > 20
    assert area(plane.where(plane.eta2 <= plane.eta1)) == 0


def test_kc2008_fig3_each_resident_cycles_and_can_be_invaded():
    large, small = (np.ptp(cycle.C.values) for cycle in data("kc2008_fig3").values())
    assert large > 3 * small > 0.1
    model = module("kc2008_fig3").MODEL
    assert [jc.attractor(model, absent=other).period.item() for other in (1, 2)] == [2, 2]
    assert words(jc.sweep(model, {}).outcome) == "coexistence"


@pytest.mark.parametrize("name", ["kc2008_fig4", "kc2008_fig5"])
def test_kc2008_figs_4_and_5_have_no_coexistence_without_the_predator(name):
    for plane in data(name).values():
        over = {dim: plane[dim].values for dim in plane.outcome.dims}
        assert area(plane) > 10
        assert area(jc.sweep(module(name).MODEL.replace(predator=False), over, burn_in=50_000)) == 0


@pytest.mark.parametrize(
    ("name", "with_it", "without"),
    [
        ("kc2008_fig6", "A", "A_no_predator"),
        ("kc2008_fig6", "B", "B_no_predator"),
        ("kc2008_fig7", "", "no_predator"),
        *(("kc2008_fig8", scenario, "no_predator") for scenario in ("a1_lower", "nonselective", "a1_higher")),
        ("kc2009_fig3", "", "no_predator"),
    ],
)
def test_the_predator_narrows_coexistence(name, with_it, without):
    assert 0 < area(data(name)[with_it]) < area(data(name)[without])


@pytest.mark.slow
def test_kc2008_fig_g1_three_species_coexist():
    assert (data("kc2008_figG1")[""].density.max("time") > 0.05).all()
    assert jc.invasion_graph(module("kc2008_figG1").MODEL, burn_in=100_000, steps=100_000).permanent


def test_kc2009_fig1_only_the_resident_covaries():
    years = data("kc2009_fig1")[""]
    invader, resident = xr.corr(years.E_standard, years.C_standard, "time").values
    assert abs(invader) < 0.2 < 0.7 < resident


def test_kc2009_fig2_the_predator_enters_near_32_and_lowers_the_plants():
    found = jc.statistics(
        module("kc2009_fig2").MODEL, {"Y": [32, 33]}, of=["N", "P"], absent=1, burn_in=200_000, steps=200_000
    )
    assert found["mean"][0, 1] < 1e-10 < 0.1 < found["mean"][1, 1]
    with_it, without = (part["mean"].sel(quantity="N", Y=slice(36, None)) for part in data("kc2009_fig2").values())
    assert (with_it.diff("Y") < 0.01).all() & (without.diff("Y") > 0).all()


def test_kc2009_fig4_predation_lowers_the_covariance():
    last = {part: found.covariance.values[-1, 0, 1] for part, found in data("kc2009_fig4", 8, steps=10_000).items()}
    assert last["A"] < last["A_no_predator"] / 5
    assert last["B"] < last["B_no_predator"] / 5


@pytest.mark.slow
def test_kc2009_fig5_follows_its_text_only_with_a_stronger_predator():
    found = data("kc2009_fig5", steps=100_000)
    assert (found["before"].log_density[-5000:].max("time") > -1).all()
    lost = found["after"].log_density.isel(time=slice(-20_000, None)).max("time") < -30
    assert lost.values.tolist() == [[True, False, False, False, False], [True, True, True, False, False]]


@pytest.mark.slow
def test_kc2009_fig6_invasion_gets_harder_with_richness_and_predation():
    eta = data("kc2009_fig6", 2)["eta"].eta
    assert (eta.diff("residents") > 0).all()
    assert (eta.sel(Y=40).diff("scenario") > 0.2).all()


@pytest.mark.slow
def test_kc2009_approximation_overstates_coexistence_at_this_large_variance():
    for plane in data("kc2009_approximation", 24, steps=10_000).values():
        assert (
            area(plane)
            < (plane.covariance_form > 0).all("invader").sum()
            <= (plane.approximate_form > 0).all("invader").sum()
        )


def test_ck2010_fig1_sep_replaces_sec_unless_b_is_large():
    terms = data("ck2010_fig1", 25, steps=10_000)[""].contribution.squeeze()
    competition, predation = (terms.sel(mechanism=name) for name in ("storage:C", "storage:A"))
    assert (competition[:, -1] < competition.max("Y") / 2).all()
    assert predation[0, -1] > 2 * predation[1, -1]
    assert predation[0, -1] > 3 * competition[0, -1]


@pytest.mark.slow
def test_ck2010_fig2_weak_fdp_hinders_and_strong_fdp_helps():
    for part, found in data("ck2010_fig2", 2).items():
        none, weak, half, full = found.eta.transpose("scenario", ...).values
        assert ((full < half) & (half < none)).all()
        assert ((weak > none) == (part != "constant")).all()


@pytest.mark.slow
def test_ck2010_fig3_the_predator_collapses_first_in_a_constant_environment():
    constant = _richness.means(RUN, _richness.CK2010.replace(G=0.5, w=1), [1, 2, 3, 4], None, ["P"])
    np.testing.assert_allclose(constant["mean"][:, 0], [17.27, 29.47, 41.24, 0], atol=0.02)
    varying = _richness.means(RUN, _richness.CK2010.replace(w=1, fdp="density_dependent"), [5, 6], None, ["P"])["mean"][
        :, 0
    ]
    assert 5 < varying[1] < varying[0] / 2
    assert data("ck2010_fig3", 2)["constant"]["mean"][1, 0] == pytest.approx(29.47, abs=0.02)


@pytest.mark.slow
def test_ck2010_fig_a1_super_fdp_does_not_weaken():
    eta = data("ck2010_figA1", 2)[""].eta.sel(scenario="100% FDP")
    model = module("ck2010_figA1").MODEL.replace(w=1)
    assert abs(_richness.minimum_eta(RUN, model, [21], None).eta - eta[0]) < 0.15


def test_ck2008_fig2_coexistence_fills_the_wedge():
    plane = data("ck2008_fig2", 12)[""]
    inside = -np.log(plane.rho) - abs(np.log(plane.ratio)) > 1e-9
    assert ((plane.outcome == 0) == inside).all()


def test_ck2008_figs_3_and_4_the_stronger_interaction_prevails():
    assert data("ck2008_fig3")[""].c.shape == (4, 2, 7)
    rho = data("ck2008_fig4", 11)[""].rho
    np.testing.assert_allclose(rho[:, [0, -1]], [[0.33, 0.31], [0.33, 1], [1, 0.31], [1, 1], [1, 1]], atol=0.005)
    assert rho.sel(curve="d")[5] < 0.8
    np.testing.assert_allclose(rho.sel(curve="e"), 1)


@pytest.mark.parametrize("name", ["c1983_lottery", *map(slow, ["c1983_vacant", "c1983_presettlement", "c1983_leslie"])])
def test_c1983_coexistence_needs_variation_and_overlapping_generations(name):
    plane = data(name, 11)[""]
    assert area(plane.isel({"birth.sigma": 0})) == 0 < area(plane.isel({"birth.sigma": -1}))
    assert (
        area(jc.sweep(module(name).MODEL.replace(death=1), {dim: plane[dim].values for dim in plane.outcome.dims})) == 0
    )
