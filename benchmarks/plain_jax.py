"""The DSA paper's study as one would first write it: jax.random, and one jit for each cell.

It is the yardstick for jaxdsa's driver. It keeps no history and checks nothing, and it uses
jaxdsa's own benchmark functions, so that both sides pay the same for them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

import jaxdsa

BOUND = 100.0
Evaluate = Callable[[Array, Array], Array]
State = tuple[Array, ...]
"""The remembered points and their values, then whatever else an algorithm keeps."""


def _better(points: Array, values: Array, new_points: Array, new_values: Array) -> State:
    return jnp.where((new_values < values)[:, None], new_points, points), jnp.minimum(
        new_values, values
    )


def _unit(key: Array, shape: tuple[int, ...]) -> Array:
    vectors = random.normal(key, shape)
    return vectors / jnp.linalg.norm(vectors, axis=-1, keepdims=True)


def _anywhere(key: Array, shape: tuple[int, ...]) -> Array:
    return random.uniform(key, shape, minval=-BOUND, maxval=BOUND)


def _dsa(state: State, keys: Array, evaluate: Evaluate) -> State:
    k, fk, x, ts = state
    count, dim = x.shape
    rows, norm = jnp.arange(count), lambda vectors: jnp.linalg.norm(vectors, axis=-1)
    sounds = _unit(keys[0], (count, 3, 1, dim)) * jnp.arange(1, 4)[:, None]
    echoes = jnp.clip(x[:, None] + sounds.reshape(count, 9, dim), -BOUND, BOUND)
    values = evaluate(echoes.reshape(-1, dim), keys[1]).reshape(count, 9)
    local, fl = echoes[rows, values.argmin(1)], values.min(1)
    k, fk = _better(k, fk, local, fl)
    delays = jnp.maximum(jnp.ceil(norm(x[:, None] - x) / 5), 1)
    ts = jnp.where(fk < fk[:, None], jnp.minimum(ts, delays), ts) - 1
    heard = jnp.where(ts <= 0, fk, jnp.inf)
    k, fk = _better(k, fk, k[heard.argmin(1)], heard.min(1))
    dk, dkl = norm(x - k), norm(local - k)
    radius = dk - (dk + (dk - dkl) * jnp.where(fl > 0, fk / fl, 1)) / 4
    moves = jnp.where((dk <= 3)[:, None], (x - k) / 2, radius[:, None] * _unit(keys[2], x.shape))
    x = jnp.clip(k + moves, -BOUND, BOUND)
    return *_better(k, fk, x, evaluate(x, keys[3])), x, jnp.where(ts <= 0, 1000, ts)


def _pso(state: State, keys: Array, evaluate: Evaluate) -> State:
    p, fp, x, v = state
    own, shared = 2 * random.uniform(keys[0], (2, len(x), 1))
    v = jnp.clip(0.8 * v + own * (p - x) + shared * (p[fp.argmin()] - x), -10, 10)
    x = jnp.clip(x + v, -BOUND, BOUND)
    return *_better(p, fp, x, evaluate(x, keys[1])), x, v


def _ga(state: State, keys: Array, evaluate: Evaluate) -> State:
    x, f = state
    first, second = random.randint(keys[0], (2, 2, len(x)), 0, len(x))
    mothers, fathers = x[jnp.where(f[first] < f[second], first, second)]
    crossed, swapped, mutated = random.uniform(keys[1], (3, *x.shape))
    children = jnp.where((crossed[:, :1] < 0.6) & (swapped < 0.5), fathers, mothers)
    children = jnp.where(mutated < 0.05, _anywhere(keys[2], x.shape), children)
    values = jnp.concatenate([f, evaluate(children, keys[3])])
    kept = jnp.argsort(values)[: len(x)]
    return jnp.concatenate([x, children])[kept], values[kept]


def _abc(state: State, keys: Array, evaluate: Evaluate) -> State:
    x, f, failures = state
    count, dim = x.shape
    rows = jnp.arange(count)
    for key, visited in (
        (keys[0], rows),
        (keys[1], random.categorical(keys[2], -jnp.log1p(f), shape=(count,))),
    ):
        partner, axis, share = random.uniform(key, (3, count))
        others = x[(visited + 1 + (partner * (count - 1)).astype(int)) % count]
        moves = jax.nn.one_hot((axis * dim).astype(int), dim) * (2 * share[:, None] - 1)
        tried = jnp.clip(x[visited] + moves * (x[visited] - others), -BOUND, BOUND)
        offers = jnp.where(visited == rows[:, None], evaluate(tried, key), jnp.inf)
        failures = jnp.where(offers.min(1) < f, 0, failures + (visited == rows[:, None]).sum(1))
        x, f = _better(x, f, tried[offers.argmin(1)], offers.min(1))
    scout, replaced = _anywhere(keys[3], (1, dim)), (rows == failures.argmax()) & (failures > 10)
    f = jnp.where(replaced, evaluate(scout, keys[3]), f)
    return jnp.where(replaced[:, None], scout, x), f, jnp.where(replaced, 0, failures)


def cell(
    name: str, function: Any, dim: int, population: int, evals: int
) -> Callable[[Array], Array]:
    """From a key for each repeat to its best value."""
    per_loop = {"dsa": 10, "dsa-paper-budget": 3}.get(name, 1) * population
    kind = name.removesuffix("-paper-budget")
    loop = {"dsa": _dsa, "pso": _pso, "ga": _ga, "abc": _abc}[kind]

    def evaluate(points: Array, key: Array) -> Array:
        noise = random.uniform(key, (len(points),)) if getattr(function, "noisy", False) else 0
        return jax.vmap(function)(points) + noise

    def advance(carry: tuple[State, Array], key: Array) -> tuple[Any, None]:
        state = loop(carry[0], random.split(key, 4), evaluate)
        return (state, jnp.minimum(carry[1], state[1].min())), None

    def run(key: Array) -> Array:
        keys = random.split(key, evals // per_loop + 2)
        x, half = _anywhere(keys[0], (population, dim)), population // 2
        f = evaluate(x, keys[1])
        state = {
            "dsa": lambda: (x, f, x, jnp.full((population, population), 1000, x.dtype)),
            "pso": lambda: (x, f, x, _anywhere(keys[1], x.shape) / 10),
            "ga": lambda: (x, f),
            "abc": lambda: (x[:half], f[:half], jnp.zeros(half, int)),
        }[kind]()
        return lax.scan(advance, (state, f.min()), keys[2:])[0][1]

    return jax.jit(jax.vmap(run))


def study() -> None:
    """The paper's five rows, in float64 as jaxdsa runs them."""
    from jaxdsa._papers.dsa import DSA_CONDITIONS

    jax.config.update("jax_enable_x64", True)
    keys = random.split(random.key(0), 20)
    for name in ("dsa", "dsa-paper-budget", "pso", "ga", "abc"):
        for function in map(jaxdsa.functions.get, jaxdsa.functions.names()[:10]):
            for condition in DSA_CONDITIONS:
                cell(name, function, *condition)(keys).block_until_ready()
