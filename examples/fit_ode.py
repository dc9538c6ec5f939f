"""Fit a forced oscillator's parameters. Gradient descent settles on a wrong frequency."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxdsa

STEP = 0.05
TIMES = jnp.arange(300) * STEP
TRUTH = {"damping": 0.1, "frequency": 4.0, "forcing": 6.5}
GUESS = {"damping": 0.5, "frequency": 1.5, "forcing": 2.0}
BOX = jaxdsa.Box(0.0, {"damping": 1.0, "frequency": 8.0, "forcing": 8.0})


def simulate(params: dict) -> Array:
    """x'' + damping x' + frequency² x = 20 sin(forcing t), by the midpoint rule."""

    def slope(state: Array, time: Array) -> Array:
        x, v = state
        force = 20 * jnp.sin(params["forcing"] * time)
        return jnp.array([v, force - params["damping"] * v - params["frequency"] ** 2 * x])

    def advance(state: Array, time: Array) -> tuple[Array, Array]:
        middle = state + STEP / 2 * slope(state, time)
        return state + STEP * slope(middle, time + STEP / 2), state[0]

    return jax.lax.scan(advance, jnp.array([1.0, 0.0]), TIMES)[1]


def misfit(params: dict, observed: Array) -> Array:
    return jnp.mean((simulate(params) - observed) ** 2)


def by_descent(observed: Array) -> dict:
    adam = optax.adam(0.02)

    def descend(carry: tuple, _: None) -> tuple[tuple, None]:
        params, memory = carry
        update, memory = adam.update(jax.grad(misfit)(params, observed), memory)
        return (optax.apply_updates(params, update), memory), None

    start = jax.tree.map(jnp.float32, GUESS)
    return jax.lax.scan(descend, (start, adam.init(start)), length=2000)[0][0]


def by_swarm(observed: Array, repeats: int | None = None) -> jaxdsa.Result:
    options = {"max_evals": 40_000, "polish": True, "repeats": repeats}
    return jaxdsa.minimize(misfit, BOX, x0=GUESS, args=(observed,), **options)


if __name__ == "__main__":
    data = simulate(TRUTH)
    print("gradient descent alone:", misfit(by_descent(data), data))
    print(by_swarm(data))
