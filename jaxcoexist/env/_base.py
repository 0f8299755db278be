"""What the engine asks of every environment."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxcoexist.declared import Declared, Parameter


class Environment(Declared):
    """A parameter's value as a function of a driver: a standard normal, a row number or the time."""

    # Fields with one value for each entry of the parameter, such as a mean for each species.
    _entrywise: ClassVar[tuple[str, ...]] = ()
    # Fields that are data, which can be neither swept nor differentiated by name.
    _data: ClassVar[tuple[str, ...]] = ()

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return type(self)(**{**self._arguments(), **changes})

    def mean(self) -> jax.Array:
        """The long-run mean."""
        raise NotImplementedError

    def _entry_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(getattr(self, name)) for name in self._entrywise}

    def _extremes(self) -> tuple[Any, Any]:
        """The least and greatest values it can take."""
        raise NotImplementedError

    def _check_fits(self, name: str, parameter: Parameter) -> None:
        low, high = self._extremes()
        if np.min(low) < parameter.low or np.max(high) > parameter.high:
            raise ValueError(
                f"{name} must be {parameter.range_text}, but {type(self).__name__} here takes values from "
                f"{np.min(low):g} to {np.max(high):g}. Beta and LogitNormal stay between 0 and 1, and "
                "LogNormal stays positive."
            )

    @staticmethod
    def _prepare(fields: dict[str, jax.Array]) -> Any:
        """Work that is the same every year."""
        return fields

    @staticmethod
    def _value(prepared: Any, driver: jax.Array) -> jax.Array:
        """Values with time on the first axis. The driver broadcasts against the fields."""
        raise NotImplementedError


class Cycle(Environment):
    """An environment that repeats after its ``period``. Its driver is the time."""
