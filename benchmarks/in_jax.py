"""Time ``invasion_rates`` and its gradient beside a scan written by hand, in CPU seconds."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxcoexist as jc

BURN_IN, STEPS = 200, 2000
Rates = Callable[[jax.Array], jax.Array]


def library(alpha: jax.Array) -> jax.Array:
    yields = jc.env.LogNormal(np.full(len(alpha), 2.0), 0.5)
    model = jc.models.BevertonHolt(G=0.5, Y=yields, s=0.8, alpha=alpha)
    return jnp.sum(jnp.asarray(jc.invasion_rates(model, burn_in=BURN_IN, steps=STEPS)))


def by_hand(alpha: jax.Array) -> jax.Array:
    """Each row of N lacks one species. It has no guard against underflow, and gives no errors or statuses."""

    def year(N: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        growth = 0.4 + 0.5 * jnp.exp(2 + 0.5 * z) / (1 + 0.5 * N @ alpha.T)
        return N * growth, jnp.log(jnp.diag(growth))

    years = jax.random.normal(jax.random.key(0), (BURN_IN + STEPS, len(alpha)))
    return jax.lax.scan(year, 1 - jnp.eye(len(alpha)), years)[1][BURN_IN:].mean(axis=0).sum()


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - began


def compiling_and_running(function: Rates, alpha: np.ndarray) -> tuple[float, float]:
    call = functools.partial(jax.jit(function), alpha)
    first, *later = (_seconds(call) for _ in range(10))
    return first - min(later), min(later)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| species | what | compiling, s | by hand | running, s | by hand |\n|---|---|---|---|---|---|")
    for count in (2, 10, 30):
        alpha = 0.8 * np.eye(count) + 0.2 * np.random.default_rng(0).random((count, count))
        for what, functions in (("rates", (library, by_hand)), ("gradient", (jax.grad(library), jax.grad(by_hand)))):
            ours, theirs = (compiling_and_running(function, alpha) for function in functions)
            print(
                f"| {count} | {what} | {ours[0]:.1f} | {theirs[0]:.1f} | {ours[1]:.2g} | {theirs[1]:.2g} |", flush=True
            )


if __name__ == "__main__":
    main()
