"""Differential equations against closed forms, SciPy and the reference: stiff, forced and pulsed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, slow, words
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

import jaxcoexist as jc
from jaxcoexist.engine import reference
from jaxcoexist.engine.dynamics.ode import methods, system

ALPHA = np.array([[1, 0.6], [0.9, 1]])


def assert_right(found, expected, error=1e-5):
    """The true error is within the stated one, which is small."""
    assert (found.status == 0).all()
    assert_within(found.rate, expected, found.rate_se, errors=1)
    assert found.rate_se.max() < error


def linear(gains):
    """If growth is linear in the densities, the rates follow from each species' mean gain alone."""
    gains = np.asarray(gains)
    return gains - ALPHA[[0, 1], [1, 0]] * gains[..., ::-1]


class Seasonal(jc.ContinuousModel):
    r = jc.per_species()
    wave = jc.shared()
    width = jc.shared(0, default=0.01)
    shape = jc.option("band")

    def factors(self, N, state):
        return {"N": N}

    def event(self):
        x = self.wave
        return {
            "band": lambda: jnp.where(jnp.abs(x - 0.3) < self.width, 1.0, 0),
            "peak": lambda: jnp.where(x > jnp.cos(self.width), 1.0, 0),
            "ramp": lambda: jnp.maximum(0, 1 - jnp.abs(x + 0.7) / self.width),
            "bell": lambda: jnp.exp(-(((x - 0.3) / self.width) ** 2)),
            "power": lambda: np.e ** -(((x - 0.3) / self.width) ** 2),
            "ratio": lambda: 1 / (1 + ((x - 0.3) / self.width) ** 8),
        }[self.shape]()

    def growth(self, factors):
        return self.r + jnp.array([1, 0.5]) * self.event() / self.width - ALPHA @ factors["N"]


def share_of_the_time(shape, w):
    def mean(f, centre):
        return quad(lambda u: f(u) / np.sqrt(1 - (centre + w * u) ** 2), -8, 8, points=[-1, 0, 1])[0] * w / np.pi

    return {
        "band": lambda: (np.arcsin(0.3 + w) - np.arcsin(0.3 - w)) / np.pi,
        "peak": lambda: w / np.pi,
        "ramp": lambda: mean(lambda u: max(0, 1 - abs(u)), -0.7),
        "bell": lambda: mean(lambda u: np.exp(-(u**2)), 0.3),
        "power": lambda: mean(lambda u: np.exp(-(u**2)), 0.3),
        "ratio": lambda: mean(lambda u: 1 / (1 + u**8), 0.3),
    }[shape]()


@pytest.mark.parametrize("shape", ["band", slow("peak"), slow("ramp"), slow("bell"), slow("power"), slow("ratio")])
def test_a_brief_event_is_not_stepped_over(shape):
    widths = np.geomspace(1e-2, 1e-4, 9)
    model = Seasonal(r=[1, 1.2], wave=jc.env.Periodic(0, 1, 7.3, phase=0.1), shape=shape)
    gains = [model.r + np.array([1, 0.5]) * share_of_the_time(shape, w) / w for w in widths]
    assert_right(jc.sweep(model, {"width": widths}, invaders=1), linear(gains)[:, :1])


@pytest.mark.slow
def test_an_event_that_rounding_blurs_is_flagged():
    found = jc.sweep(Seasonal(r=1, wave=jc.env.Periodic(0, 1, 10), shape="peak"), {"width": [1e-3, 3e-8]}, invaders=1)
    assert words(found.status[:, 0]) == ["ok", "not_finite"]


@pytest.mark.slow
def test_an_event_on_a_clock_of_the_models_own():
    class Clocked(jc.ContinuousModel):
        r = jc.per_species()

        def initial(self):
            return {"t": 0.0}

        def factors(self, N, state):
            day = state["t"] % 10
            return {"N": N, "rain": jnp.where((day > 3) & (day < 3.002), 1000.0, 0)}

        def growth(self, factors):
            return self.r + factors["rain"] - ALPHA @ factors["N"]

        def change(self, N, state, factors):
            return {"t": 1.0}

    assert_right(jc.sweep(Clocked(r=[1, 1.2]), invaders=1), linear([1.2, 1.4])[:1])


class Managed(jc.ContinuousModel):
    r = jc.per_species()
    kept = jc.per_species(0)
    every = jc.shared(positive=True)
    day = jc.shared(default=0)

    def factors(self, N, state):
        return {"N": N}

    def growth(self, factors):
        return self.r - ALPHA @ factors["N"]

    def pulses(self, N, state, factors):
        return [jc.Pulse(every=self.every, at=self.day, growth=self.kept)]


SEASONS = np.array([[2.0, 1.0], [0.5, 1.5]])
MANAGED = Managed(r=jc.env.Steps(SEASONS, [0, 4], 12), kept=[0.5, 0.2], every=12)


def managed_rates(times=(0, 4), period=12, every=12):
    share = (times[1] - times[0]) / period
    return linear(share * SEASONS[0] + (1 - share) * SEASONS[1] + np.log(MANAGED.kept) / every)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    period=st.sampled_from([1, 12, 24, 199.5, 365.25]) | st.floats(0.5, 50),
    shares=st.lists(st.sampled_from([0, 0.5, 1]) | st.floats(0, 1), min_size=3, max_size=3),
    multiple=st.sampled_from([1, 2, 3, 2.5]),
)
def test_steps_and_pulses_count_in_full_wherever_they_fall(period, shares, multiple):
    times, every = np.sort(shares[:2]) * period, (multiple + 6 // period) * period
    model = MANAGED.replace(r=jc.env.Steps(SEASONS, times, period), every=every, day=shares[2] * every)
    assert_right(jc.sweep(model), managed_rates(times, period, every))


def test_each_cell_averages_over_its_own_periods():
    every = np.array([5, 7.3, 12, 24, 60, 130, 199.5, 365, 365.25])
    found = jc.sweep(MANAGED.replace(r=1), {"every": every})
    assert_right(found, linear(1 + np.log(MANAGED.kept) / every[:, None]))


@pytest.mark.slow
def test_the_times_of_steps_and_pulses_are_differentiated():
    found = jc.sensitivity(MANAGED, ["r.times1", "r.times2", "r.values[2,1]"])
    later = linear((SEASONS[0] - SEASONS[1]) / 12)
    expected = np.stack([-later, later, linear([8 / 12, 0])], -1)
    np.testing.assert_allclose(found.derivative.transpose("invader", ...), expected, atol=1e-6)
    with jax.enable_x64(True):
        slope = jax.grad(lambda every: jc.invasion_rates(MANAGED.replace(r=1, every=every), steps=300)[0])(12.0)
    assert slope == pytest.approx(linear(-np.log(MANAGED.kept) / 144)[0], abs=1e-6)


class Batch(jc.ContinuousModel):
    V = jc.per_species(0)
    K = jc.per_species(0)
    feeding = jc.shared(0)

    def initial(self):
        return {"S": 1.0, "N": 0.1}

    def factors(self, N, state):
        return {"S": state["S"]}

    def growth(self, factors):
        return self.V * factors["S"] / (self.K + factors["S"]) - 0.05

    def change(self, N, state, factors):
        return {"S": -jnp.sum(N * (self.growth(factors) + 0.05))}

    def pulses(self, N, state, factors):
        return [
            jc.Pulse(every=8, growth=0.1 + 0.05 * self.V / (1 + factors["S"]), state={"S": 0.1 * state["S"] + 1}),
            jc.Pulse(every=8, at=self.feeding, state={"S": state["S"] + 0.5}),
        ]


BATCH = Batch(V=[1, 0.6], K=[0.5, 0.05], feeding=5.5)


def batch_rate(feeding):
    def field(t, y):
        births = BATCH.V * y[0] / (BATCH.K + y[0])
        return [-np.exp(y[2]) * births[1], *(births - 0.05)]

    y = np.array([1, 0, np.log(0.1)])
    for _ in range(15):
        y[1] = 0
        y = solve_ivp(field, (0, feeding), y, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1] + [0.5, 0, 0]
        y = solve_ivp(field, (feeding, 8), y, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        y = np.array([0.1 * y[0] + 1, *(y[1:] + np.log(0.1 + 0.05 * BATCH.V / (1 + y[0])))])
    return y[1] / 8


@pytest.mark.slow
def test_serial_dilution_agrees_with_scipy_in_every_analysis():
    rate = batch_rate(5.5)
    assert_right(jc.sweep(BATCH, invaders=1), rate)
    slope = jc.sensitivity(BATCH, "feeding", invaders=1).derivative.item()
    assert slope == pytest.approx((batch_rate(5.501) - batch_rate(5.499)) / 0.002, abs=1e-5)
    parts = jc.partition(BATCH, invaders=1).squeeze()
    assert parts.contribution.sum() == pytest.approx(rate, abs=1e-6)
    assert parts.contribution_se.max() < 1e-5


@pytest.mark.parametrize("model", [MANAGED.replace(day=2.25), slow(BATCH)], ids=["managed", "batch"])
def test_a_trajectory_follows_the_reference(model):
    start = {"N": [0.1, 0.1] if model is BATCH else [1, 1]}
    found = jc.simulate(model, steps=30, initial=start).log_density[::8]
    with jax.enable_x64(True):
        expected = reference.evaluator(model)(model, reference.draw_years(model, 30, 0), np.ones(2)).growth
    np.testing.assert_allclose(np.diff(found, axis=0), expected, atol=1e-6)


@pytest.mark.slow
def test_pulses_in_a_random_environment():
    found = jc.sweep(MANAGED.replace(r=jc.env.Normal(1, 0.05), every=2.5), {"every": [2.5, 7.3]}, invaders=1)
    assert_within(found.rate[:, 0], linear(1 + np.log(MANAGED.kept) / [[2.5], [7.3]])[:, 0], found.rate_se[:, 0])


def test_any_unit_of_time_serves():
    r = np.array([1e-8, 1e-5, 1, 1e4, 1e7])
    found = jc.sweep(jc.models.LotkaVolterra(1, ALPHA), {"r": r})
    assert (found.status == 0).all()
    np.testing.assert_allclose(found.rate, r[:, None] * linear([1, 1]), 1e-8)


@pytest.mark.slow
def test_a_seasonal_chemostat_in_seconds_days_and_years():
    for unit in (1 / 86400, 1, 365):
        T = jc.env.Periodic(18, 8, 60 / unit)
        found = jc.sweep(jc.models.Chemostat(V=unit, K=1, D=0.05 * unit, supply=5, T=T, best=[14, 21]))
        assert (found.status == 0).all()
        np.testing.assert_allclose(found.rate / unit, [0.03522112, 0.05414318], atol=2e-8)


@pytest.mark.slow
def test_stiff_cells_are_solved_and_leave_the_others_as_they_were():
    model = jc.models.MacArthur(c=[[1, 0.4], [0.5, 1]], m=[0.5, 0.6])

    class Fast(jc.models.MacArthur):
        speed = jc.shared(default=1)

        def change(self, N, state, factors):
            return {"R": self.speed * super().change(N, state, factors)["R"]}

    fast = Fast(c=model.c, m=model.m)
    found = jc.sweep(fast, {"speed": [1, 1e8]}, invaders=1)
    b, overlap = model.c.sum(axis=1) - model.m, model.c @ model.c.T
    assert_right(found, b[0] - overlap[0, 1] * b[1] / overlap[1, 1])
    assert found.rate[0] == jc.sweep(fast, {"speed": [1, 2]}, invaders=1).rate[0]


@pytest.mark.slow
def test_a_stiff_forced_cell_has_its_rate_and_derivative():
    # The nutrient is all but used up, and returns to its level a billion times as fast as the algae grow.
    model = jc.models.Chemostat(V=[1.1, 1], K=1e-9, D=jc.env.Periodic(0.2, 0.1, 10), supply=1)
    assert_right(jc.sweep(model, invaders=1), 0.2 * 0.1)
    assert jc.sensitivity(model, "D.centre", invaders=1).derivative.item() == pytest.approx(0.1, abs=1e-4)


def test_the_tableau_is_diffraxs():
    import diffrax

    tableau = diffrax.Tsit5.tableau
    np.testing.assert_allclose(np.concatenate(methods.ROWS), np.concatenate(tableau.a_lower), 1e-14)
    np.testing.assert_allclose(methods.NODES, tableau.c, 1e-14)
    np.testing.assert_allclose(np.abs(methods.ERRORS), np.abs(tableau.b_error), 1e-12)


def test_the_sine_is_exact_to_rounding():
    cycles = np.linspace(-2, 2, 4001)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(system.sine)(cycles), np.sin(2 * np.pi * cycles), atol=2e-15)


@pytest.mark.parametrize(
    ("pulses", "message"),
    [
        (lambda self, N: {"N": 0.5}, "must return a list such as"),
        (lambda self, N: [jc.Pulse(every=N[0])], "every and at depend on N"),
        (lambda self, N: [jc.Pulse(every=0)], "every must be above 0"),
        (lambda self, N: [jc.Pulse(every=self.r)], "every must be a single number"),
        (lambda self, N: [jc.Pulse(every=1, state={"N": N / 2})], "multiplies the densities as growth"),
    ],
)
def test_a_mistaken_pulse_is_explained(pulses, message):
    kind = type("Mistaken", (jc.models.LotkaVolterra,), {"pulses": lambda self, N, state, factors: pulses(self, N)})
    with pytest.raises(jc.ModelError, match=message):
        jc.sweep(kind(1, ALPHA))


def test_a_density_that_reaches_infinity_is_unbounded():
    found = jc.sweep(jc.models.LotkaVolterra(1, ALPHA), {"alpha[2,2]": [1, -1, 0]}, invaders=1)
    assert words(found.status[:, 0]) == ["ok", "unbounded", "unbounded"]


@pytest.mark.slow
def test_a_cell_that_the_solver_gives_up_has_no_number():
    # Under jit there is only the explicit method.
    stiff = jc.models.LotkaVolterra([1, 1e8], ALPHA)
    with jax.enable_x64(True):
        found = jax.jit(lambda model: jc.invasion_rates(model, steps=50, burn_in=50, full_output=True))(stiff)
    assert found.status.tolist() == [jc.Status.NOT_FINITE, jc.Status.OK]
    assert np.isnan(found.rate[0])
