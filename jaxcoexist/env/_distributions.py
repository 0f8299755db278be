"""Random environments: each is a monotone transform of correlated standard normals."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcoexist.declared import shared
from jaxcoexist.env import _beta_quantile
from jaxcoexist.env._base import Environment
from jaxcoexist.numerics.arrays import fraction, library

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(96)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Distribution(Environment):
    """``rho`` and ``autocorrelation`` are those of the underlying normals, not of the values."""

    rho = shared(-1, 1, default=0.0, doc="correlation of the underlying normals between species")
    autocorrelation = shared(-1, 1, default=0.0, doc="their correlation between successive years")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in ("rho", "autocorrelation"):
            if np.ndim(getattr(self, name)):
                raise ValueError(f"{type(self).__name__}'s {name} must be a single number.")

    @jax.jit
    def _at(self, z: Any) -> jax.Array:
        fields = jnp.broadcast_arrays(*(jnp.asarray(getattr(self, name)) for name in self._entrywise))
        driver = jnp.asarray(z).reshape(-1, *(1,) * fields[0].ndim)
        prepared = self._prepare(dict(zip(self._entrywise, fields, strict=True)))
        return self._value(prepared, driver)

    def _expect(self, function: Callable[[jax.Array], jax.Array]) -> jax.Array:
        return jnp.tensordot(_WEIGHTS, function(self._at(_NODES)), 1)

    def mean(self) -> jax.Array:
        return self._expect(lambda x: x)

    def log_variance(self) -> jax.Array:
        """The variance of the logarithm: the papers' σ² when this is the germination fraction."""
        return self._expect(lambda x: jnp.log(x) ** 2) - self._expect(jnp.log) ** 2

    def log_correlation(self) -> jax.Array:
        """The correlation between two species' logarithms: the ρ of Kuang & Chesson (2009)."""
        return self._log_correlation(jnp.asarray(self.rho))

    def _log_correlation(self, rho: jax.Array) -> jax.Array:
        if any(np.ndim(getattr(self, name)) for name in self._entrywise):
            raise ValueError("The correlation of the logarithms needs one distribution for all species.")
        centre = self._expect(jnp.log)
        second = rho * _NODES[:, None] + jnp.sqrt(1 - rho**2) * _NODES[None]
        given_first = (jnp.log(self._at(second)).reshape(second.shape) - centre) @ _WEIGHTS
        return jnp.sum(_WEIGHTS * (jnp.log(self._at(_NODES)) - centre) * given_first) / self.log_variance()

    def with_log_correlation(self, correlation: float) -> Self:
        """A copy whose ``rho`` gives the logarithms this correlation between species."""
        with jax.enable_x64(True):
            least = float(self._log_correlation(jnp.asarray(-1.0)))
            if not least - 1e-9 <= correlation <= 1:
                raise ValueError(f"correlation must be between {least:.3f} and 1 here, but got {correlation}.")

            def bisect(step: jax.Array, rho: jax.Array) -> jax.Array:
                return rho + jnp.sign(correlation - self._log_correlation(rho)) * 0.5 ** (step + 1)

            return self.replace(rho=float(lax.fori_loop(0, 45, bisect, jnp.asarray(0.0))))


class Beta(Distribution):
    """``Beta(a, b, rho=0, autocorrelation=0)``: a fraction with a beta distribution.

    ``rho`` (between species) and ``autocorrelation`` (between years) are correlations of the underlying
    normals. Use ``with_log_correlation`` to set that of the logarithms, as Kuang & Chesson (2009) do.

    >>> float(Beta(0.5, 0.5).mean())
    0.5
    """

    a = shared(positive=True, ndim=None, doc="first shape")
    b = shared(positive=True, ndim=None, doc="second shape")
    _entrywise = ("a", "b")

    def mean(self) -> jax.Array:
        return jnp.asarray(self.a / (self.a + self.b))

    def _extremes(self) -> tuple[float, float]:
        return 0, 1

    @staticmethod
    def _prepare(fields: dict[str, jax.Array]) -> jax.Array:
        return _beta_quantile.tabulate(fields["a"], fields["b"])

    @staticmethod
    def _value(prepared: jax.Array, driver: jax.Array) -> jax.Array:
        return _beta_quantile.quantile(prepared, driver)


class Normal(Distribution):
    """``Normal(mu, sigma, rho=0, autocorrelation=0)``, for a parameter that may take any value."""

    mu = shared(ndim=None, doc="mean of the normal")
    sigma = shared(0, ndim=None, doc="standard deviation of the normal")
    _entrywise = ("mu", "sigma")

    def _extremes(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @staticmethod
    def _value(prepared: Any, driver: jax.Array) -> jax.Array:
        return prepared["mu"][None] + prepared["sigma"][None] * driver


class LogNormal(Normal):
    """``LogNormal(mu, sigma, rho=0, autocorrelation=0)``: a positive number whose log is normal.

    ``mu``, ``sigma``, ``rho`` and ``autocorrelation`` all describe the logarithm.
    """

    def _extremes(self) -> tuple[float, float]:
        return 0, math.inf

    @staticmethod
    def _value(prepared: Any, driver: jax.Array) -> jax.Array:
        log = Normal._value(prepared, driver)
        return library(log).exp(log)


class LogitNormal(Normal):
    """``LogitNormal(mu, sigma, rho=0, autocorrelation=0)``: a fraction whose logit is normal.

    ``mu``, ``sigma``, ``rho`` and ``autocorrelation`` all describe the logit.
    """

    def _extremes(self) -> tuple[float, float]:
        return 0, 1

    @staticmethod
    def _value(prepared: Any, driver: jax.Array) -> jax.Array:
        return fraction(Normal._value(prepared, driver), like=driver)
