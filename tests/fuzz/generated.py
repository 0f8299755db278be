"""Models made up from a seed, in all the ways that people write JAX."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

import jaxcoexist as jc


def _places(x, rng):
    return rng.integers(0, len(x), len(x))


# Each takes a vector that is not negative, with one entry a species, to another.
MIXES = {
    "total": lambda x, rng: jnp.sum(x) * np.ones(len(x)) / len(x),
    "matrix": lambda x, rng: rng.uniform(0, 1, (len(x), len(x))) @ x,
    "sparse matrix": lambda x, rng: x @ (rng.uniform(0, 1, (len(x), len(x))) < 0.5),
    "einsum": lambda x, rng: jnp.einsum("i,j,jk->i", x, x / (1 + x), np.ones((len(x), 2))) / 4,
    "reverse": lambda x, rng: x[::-1],
    "roll": lambda x, rng: jnp.roll(x, 1),
    "cumsum": lambda x, rng: jax.lax.cumsum(x, reverse=bool(rng.integers(2))),
    "cumprod": lambda x, rng: jnp.cumprod(x / (1 + x)),
    "take": lambda x, rng: jnp.take(x, _places(x, rng)),
    "negative index": lambda x, rng: x[_places(x, rng) - len(x)],
    "fill": lambda x, rng: x.at[np.arange(len(x)) + 1].get(mode="fill", fill_value=float(rng.choice([0, 1, 0.3]))),
    "clip index": lambda x, rng: x.at[np.arange(len(x)) + 1].get(mode="clip"),
    "scatter add": lambda x, rng: jnp.zeros(len(x)).at[_places(x, rng)].add(x),
    "scatter max": lambda x, rng: x.at[_places(x, rng)].max(x),
    "scatter multiply": lambda x, rng: x.at[int(rng.integers(len(x)))].multiply(0.5),
    "drop": lambda x, rng: jnp.zeros(len(x)).at[np.arange(len(x)) + 1].set(x, mode="drop"),
    "apply": lambda x, rng: x.at[int(rng.integers(len(x)))].apply(jnp.tanh),
    "slice": lambda x, rng: x.at[1:].set(x[:-1]),
    "shifted sum": lambda x, rng: x.at[1:].add(x[:-1]),
    "shifted back": lambda x, rng: x.at[:-1].max(0.5 * x[1:]).at[-1].set(x[0]),
    "window": lambda x, rng: jax.lax.dynamic_update_slice(x, jax.lax.dynamic_slice(x, (1,), (1,)), (0,)),
    "pad": lambda x, rng: jnp.pad(x[1:], (0, 1), constant_values=float(rng.choice([0, 0.2]))),
    "tile": lambda x, rng: jnp.tile(x, 2)[1 : len(x) + 1],
    "diag": lambda x, rng: jnp.diag(jnp.diag(x) @ np.tril(np.ones((len(x), len(x))))),
    "along axis": lambda x, rng: jnp.take_along_axis(jnp.outer(x, 1 / (1 + x)), _places(x, rng)[:, None], 1)[:, 0],
    "threshold": lambda x, rng: jnp.where(x > rng.uniform(0.01, 1), x, 0.5 * x),
    "count": lambda x, rng: x + 0.2 * (np.ones((len(x), len(x))) @ (x > 0.01)),
    "integer product": lambda x, rng: x + 0.1 * (np.ones((len(x), len(x)), int) @ (x > 0.1).astype(int) // 2),
    "logic": lambda x, rng: x * (1 + ((x > 0.1) & ~(x > 2) | jnp.all(x > 0) ^ jnp.any(x > 1))),
    "truth times one": lambda x, rng: x + (x > 0.05) * 1.0 * 0.3,
    "floor": lambda x, rng: x + 0.1 * (jnp.floor(jnp.minimum(x, 5)) % 2) + 0.1 * jnp.sign(x),
    "largest": lambda x, rng: jnp.maximum(x, 0.5 * x.max()),
    "clip": lambda x, rng: x + jnp.clip(x, 0.1, 0.8),
    "power": lambda x, rng: x ** float(rng.uniform(0.5, 1.5)),
    "square": lambda x, rng: x**2 / (1 + jnp.sqrt(x)),
    "saturating": lambda x, rng: jnp.tanh(x) + jnp.log1p(x),
    "softplus": lambda x, rng: jax.nn.softplus(x) + jax.nn.relu(x - 1),
    "cond": lambda x, rng: jax.lax.cond(x[0] > 0.2, lambda: x * 1.2, lambda: x[::-1]),
    "sort": lambda x, rng: jnp.sort(x),
    "argmax": lambda x, rng: x + 0.3 * x[jnp.argmax(x)],
    "loop": lambda x, rng: jax.lax.fori_loop(0, 2, lambda _, y: y + 0.1 * jnp.roll(y, 1), x),
}
OPAQUE = {"sort", "argmax"}
# On these a differential equation can slide along a switch, where the reference's solver crawls.
JUMPING = {"threshold", "count", "integer product", "logic", "truth times one", "floor", "cond", "argmax"}
# The share of hosts that are found: as people write it, and in a form that keeps its digits.
ATTACKS = {
    "expm1": (lambda x: -jnp.expm1(-x),) * 2,
    "poisson": (lambda x: 1 - jnp.exp(-x), lambda x: -jnp.expm1(-x)),
    "negative binomial": (lambda x: 1 - (1 + x / 2) ** -2.0, lambda x: -jnp.expm1(-2 * jnp.log1p(x / 2))),
    "hyperbolic": (lambda x: 1 - 1 / (1 + x), lambda x: x / (1 + x)),
    "power": (lambda x: 1 - 0.5**x, lambda x: -jnp.expm1(x * np.log(0.5))),
}
RESPONSES = {
    "beverton-holt": lambda x: 1 / (1 + x),
    "ricker": lambda x: jnp.exp(-x),
    "hassell": lambda x: (1 + x) ** -3.0,
}
FORMS = ("map", "stages", "patches", "flow")
# A wave of this period passes twice through this narrow band, and births are then this many times as high.
_PERIOD, _BAND, _BOOST = 10.0, (0.30, 0.31), 30.0


def _with_own_derivative(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped


def _in_cond(function):
    return lambda x: jax.lax.cond(jnp.any(x < -2), lambda x: 7 + function(x), function, x)


def _in_switch(function):
    branches = [function, lambda x: 7 + function(x), function]
    return lambda x: jax.lax.switch(jnp.where(jnp.sum(x) > 0.5, 2, 0), branches, x)


# Each puts a function inside nested code, and keeps its values. The branches that add 7 are never taken.
NESTS = {"cond": _in_cond, "switch": _in_switch, "checkpoint": jax.checkpoint, "custom_jvp": _with_own_derivative}


def _burst(wave):
    return jnp.where((wave > _BAND[0]) & (wave < _BAND[1]), _BOOST, 1.0)


def _burst_as_steps():
    """The same season with its times worked out, so that no solver can step over it."""
    rising = np.arcsin(_BAND) * _PERIOD / (2 * np.pi)
    return jc.env.Steps([_BOOST, 1, _BOOST, 1], [*rising, *(_PERIOD / 2 - rising[::-1])], _PERIOD)


def mixed(names, seed):
    """A chain of mixes, whose constants are the same at every call."""

    def function(x):
        for k, name in enumerate(names):
            x = MIXES[name](x, np.random.default_rng([seed, k]))
        return x

    return function


@dataclass(frozen=True)
class Recipe:
    seed: int
    form: str = "map"
    species: int = 2
    mixes: tuple = ()
    response: str = "beverton-holt"
    attack: str | None = None
    soil: bool = False
    forcing: str | None = None
    fecundity: float = 4
    survival: float = 0
    # The years for which the community's total lingers as litter.
    lags: int = 0
    # What the arithmetic is written inside, from the innermost out.
    nests: tuple = ()
    # The density at which competition is felt, and the starting density as a multiple of it.
    unit: float = 1
    start: float = 1
    # How fast a flow is.
    pace: float = 0.2

    @classmethod
    def of(cls, seed, form=None):
        rng = np.random.default_rng(seed)

        def pick(options):
            return list(options)[rng.integers(len(options))]

        form = form or pick(["map", *FORMS])
        mixes = [name for name in MIXES if form != "flow" or name not in JUMPING]
        # The reference cannot be given the engine's random years patch by patch.
        forcings = {"patches": [], "flow": ["random", "burst"]}.get(form, ["random"])
        recipe = cls(
            seed,
            form,
            species=pick([2, 2, 3, 3, 5]),
            mixes=tuple(pick(mixes) for _ in range(rng.integers(0, 4))),
            response=pick(RESPONSES),
            attack=pick([None] * 4 + list(ATTACKS)),
            soil=pick([False, False, True]),
            forcing=pick([None, None, None, "series", "periodic", *forcings]),
            fecundity=pick([2, 4, 15] if form == "flow" else [2, 4, 4, 15, 15, 60, 1000, 1e9]),
            survival=pick([0, 0, 0.3]),
            lags=pick([0, 0, 0, 3, 6]),
            nests=tuple(pick(NESTS) for _ in range(pick([0, 0, 1, 1, 2]))),
            unit=pick([1] * 6 + [1e-12, 1e12, 1e-60, 1e60]),
            start=pick([1] * 4 + [1e-20, 100]),
            pace=pick([0.2, 0.2, 0.2, 0.02, 20]) if form == "flow" else cls.pace,
        )
        if "custom_jvp" in recipe.nests:
            # JAX cannot differentiate that, so the model's own rule for its derivative would fail.
            recipe = replace(recipe, mixes=tuple(name for name in recipe.mixes if name != "apply"))
        if form != "patches":
            return recipe
        # The reference projects patches in plain floats, and so would lose a species in a crash of over 300 decades.
        # Among chaotic patches rounding picks one of several attractors, and one run cannot judge another.
        most = 15 if recipe.response == "ricker" else 60 if recipe.attack else np.inf
        return replace(recipe, fecundity=min(recipe.fecundity, most))

    def model(self, careful=False):
        """With ``careful``, the same equations with no nested code, and no difference in them that cancels."""
        count, rng = self.species, np.random.default_rng([self.seed, 99])
        season = {
            None: 1.0,
            "series": jc.env.Series(rng.lognormal(0, 0.5, (int(rng.choice([4, 7, 50])), count))),
            "periodic": jc.env.Periodic(1, rng.uniform(0, 0.8, count), float(rng.choice([2, 5, 12]))),
            "random": jc.env.LogNormal(np.zeros(count), 0.4, rho=0.3),
            "burst": _burst_as_steps() if careful else jc.env.Periodic(0, 1, _PERIOD),
        }[self.forcing]
        model = self._kind(careful)(
            alpha=np.eye(count) + rng.uniform(0, 0.5, (count, count)),
            Y=self.fecundity * rng.uniform(0.8, 1.2, count),
            a=rng.uniform(0.3, 1.5, count),
            season=season,
        )
        if self.form != "patches":
            return model
        return jc.Landscape(model, patches={"a": rng.uniform(0.3, 1.5, (3, count))}, dispersal=rng.uniform(0, 1, count))

    def _kind(self, careful):
        recipe, mix = self, mixed(self.mixes, self.seed)

        def call(function, x):
            for name in () if careful else recipe.nests:
                function = NESTS[name](function)
            return function(x)

        class Shared:
            Y, a, alpha, season = jc.per_species(0), jc.per_species(0), jc.pairwise(0), jc.per_species()
            populations = ("P",) if recipe.attack else ()

            def initial(self):
                start = {"N": recipe.unit * recipe.start} | ({"P": 0.5} if recipe.attack else {})
                start |= {"soil": np.zeros(recipe.species)} if recipe.soil else {}
                return start | ({"litter": np.linspace(0.1, 1, recipe.lags)} if recipe.lags else {})

            def factors(self, N, state):
                N, litter = N / recipe.unit, 0.3 * state["litter"][-1] if recipe.lags else 0
                crowding = self.alpha @ N + 0.2 * call(mix, N)
                return {"C": crowding + state.get("soil", 0) + litter, "P": state.get("P", 0.0)}

            def births(self, factors):
                season = call(_burst, self.season) if recipe.forcing == "burst" and not careful else self.season
                escape = jnp.exp(-self.a * (factors["P"] + 0.2))
                return season * self.Y * call(RESPONSES[recipe.response], factors["C"]) * escape

            def next_state(self, N, state):
                N = N / recipe.unit
                after = {"soil": 0.8 * state["soil"] + 0.05 * jnp.tanh(N)} if recipe.soil else {}
                if recipe.attack:
                    found = call(ATTACKS[recipe.attack][careful], self.a * state["P"])
                    after["P"] = 4 * jnp.sum(N * found) + recipe.survival * state["P"]
                if recipe.lags:
                    after["litter"] = state["litter"].at[1:].set(state["litter"][:-1]).at[0].set(N.sum())
                return after

        class Map(Shared, jc.Model):
            def growth(self, factors):
                return recipe.survival + self.births(factors)

            def advance(self, N, state, factors):
                return self.next_state(N, state)

        class Stages(Shared, jc.StructuredModel):
            stages = ("young", "adult")

            def factors(self, N, state):
                return Shared.factors(self, N[:, 1] + 0.3 * N[:, 0], state)

            def projection(self, factors):
                return self.matrices([[0.1, self.births(factors)], [0.7, recipe.survival]])

            def advance(self, N, state, factors):
                return self.next_state(N[:, 1], state)

        class Flow(Shared, jc.ContinuousModel):
            def growth(self, factors):
                return recipe.pace * (self.births(factors) - 1)

            def change(self, N, state, factors):
                return {name: 0.3 * (x - state[name]) for name, x in self.next_state(N, state).items()}

        return {"stages": Stages, "flow": Flow}.get(self.form, Map)
