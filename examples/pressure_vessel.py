"""The cheapest cylindrical pressure vessel: two integer plate thicknesses, three constraints."""

import jax.numpy as jnp
from jax import Array

import jaxdsa

BEST_KNOWN = 6059.71
PLATE = 0.0625
"""Inches: shell and heads are whole numbers of plates thick."""


def cost(x: Array) -> Array:
    shell, head, radius, length = PLATE * x[0], PLATE * x[1], x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def limits(x: Array) -> Array:
    """At most 0 where shell and heads bear the pressure, and the volume is enough."""
    radius, length = x[2], x[3]
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    shell, head = 0.0193 * radius - PLATE * x[0], 0.00954 * radius - PLATE * x[1]
    return jnp.array([shell, head, 1 - volume / 1_296_000])


def design() -> jaxdsa.Result:
    return jaxdsa.minimize(
        cost,
        [(1, 99), (1, 99), (10, 200), (10, 200)],
        integrality=[True, True, False, False],
        constraints=limits,
        max_evals=30_000,
        repeats=20,
    )


if __name__ == "__main__":
    result = design()
    near = result.success & (result.fun < 1.01 * BEST_KNOWN)
    print(f"{near.sum()} of 20 repeats are feasible and within 1% of {BEST_KNOWN}")
    print(f"the best costs {result.fun.min():.2f}, at {result.x[result.fun.argmin()]}")
