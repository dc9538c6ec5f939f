"""Each rule of the vector layout is held to `vmap`'s answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdsa._jax.lanes import rules, stepper
from jaxdsa._jax.lanes.layout import LaneLayout
from jaxdsa._jax.precision import usual_promotion
from jaxdsa._jax.tracing import equations

ROWS, COPIES = 4, 3
SHAPES = [(4,), (4, 4), (4, 3, 12), (12, 4), (5, 4), (4, 23), (8, 1, 2)]


def numbers(random, shape):
    """Small whole numbers, whose sums are exact in any order."""
    return random.integers(-3, 4, shape).astype(np.float32)


def axis_of(random, x):
    return int(random.integers(x.ndim))


def some_axes(random, x):
    return tuple(np.flatnonzero(random.integers(2, size=x.ndim)).tolist()) or (0,)


def index_like(random, x, shape):
    """Differs between copies, and is sometimes out of range."""
    return jnp.resize(x, tuple(shape)).astype(np.int32) + random.integers(0, 4, shape, np.int32)


def reshaped(random, x):
    rows = random.choice([count for count in (1, 2, 3, 4, 8, 12) if x.size % count == 0])
    return x.reshape([(rows, -1), (1, rows, -1), (-1, rows), (-1,)][random.integers(4)])


def sliced(random, x):
    axis = axis_of(random, x)
    first = int(random.integers(x.shape[axis]))
    return lax.slice_in_dim(x, first, None, int(random.integers(1, 3)), axis)


def padded(random, x):
    axis = axis_of(random, x)
    return lax.pad(x, np.float32(2), [(other == axis, 0, other == axis) for other in range(x.ndim)])


def broadcast(random, x):
    axis = int(random.integers(x.ndim + 1))
    wide = jnp.expand_dims(x[..., :4], axis)
    return jnp.broadcast_to(wide, (*wide.shape[:axis], ROWS, *wide.shape[axis + 1 :]))


def reduced(random, x):
    reduce = [jnp.sum, jnp.min, jnp.max][random.integers(3)]
    return reduce(x, some_axes(random, x), keepdims=x.ndim == 1 or bool(random.integers(2)))


def multiplied(random, x):
    axis, sides = axis_of(random, x), int(random.integers(2))
    other = numbers(random, [(), (2,), (4, 2)][random.integers(3)] + (x.shape[axis],))
    other = other + x.ravel()[0] if random.integers(2) else other
    axes = (axis, other.ndim - 1)
    return jnp.tensordot(other, x, axes[::-1]) if sides else jnp.tensordot(x, other, axes)


def taken(random, x):
    axis, shape = axis_of(random, x), [(), (ROWS,), (2, ROWS)][random.integers(3)]
    shared = random.integers(0, 6, shape, np.int32)
    return jnp.take(
        x, index_like(random, x, shape) if random.integers(2) else shared, axis, mode="clip"
    )


def taken_along(random, x):
    axis = axis_of(random, x)
    shape = [2 if other == axis else length for other, length in enumerate(x.shape)]
    return jnp.take_along_axis(x, index_like(random, x, shape), axis, mode="clip")


def round_a_ring(_, x):
    following = (np.arange(len(x), dtype=np.int32)[:, None] + np.int32([1, 3])) % len(x)
    return x.at[following].get(mode="clip", wrap_negative_indices=False)


def switched(random, x):
    return lax.switch(jnp.int32(random.integers(2)), [lambda x: -x, jnp.ones_like], x)


STEPS = [
    reshaped,
    sliced,
    padded,
    broadcast,
    reduced,
    multiplied,
    taken,
    taken_along,
    round_a_ring,
    switched,
    lambda random, x: x.transpose(random.permutation(x.ndim)),
    lambda random, x: jnp.flip(x, some_axes(random, x)),
    lambda random, x: jnp.concatenate([x, numbers(random, x.shape), -x], axis_of(random, x)),
    lambda random, x: x + numbers(random, x.shape) - x.max(axis_of(random, x), keepdims=True),
    lambda random, x: x + (lax.broadcasted_iota(np.int32, x.shape, axis_of(random, x)) + 1),
    lambda random, x: jnp.where(x > 0, x.T.reshape(x.shape), 1),
    lambda random, x: jnp.sign(x).prod(0) + (x > 0).any(0) + (x > -3).all(0),
    lambda random, x: jnp.sort(x, axis_of(random, x)),  # it has no rule
]


def both_ways(function, inputs, folds):
    """The function's outputs in lanes, and under `vmap`."""

    def body(_, carry):
        return carry, function(carry)

    def run(inputs):
        traced, layout = stepper.traced_once(body, (), inputs), LaneLayout(COPIES, folds)
        mapped, _ = stepper.in_lanes(*traced, (), inputs, layout)
        carry, outputs = mapped.step(mapped.enter(inputs))
        return (mapped.leave(carry), outputs), (inputs, jax.vmap(function)(inputs))

    with usual_promotion():
        return jax.jit(run, compiler_options={"xla_backend_optimization_level": 0})(inputs)


def chains(seed):
    """Each step, after one that leaves its operand in some other form."""

    def function(inputs):
        random, outputs = np.random.default_rng(seed), []
        for step in STEPS:
            x = inputs[random.integers(len(inputs))]
            for one in (STEPS[random.integers(len(STEPS))], step):
                x = one(random, jnp.atleast_1d(x))
            outputs.append(x)
        return outputs

    return function


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 8))]
)
def test_random_chains_of_operations_agree_with_vmap(seed):
    random = np.random.default_rng(seed)
    inputs = [numbers(random, (COPIES, *shape)) for shape in SHAPES]
    ours, theirs = both_ways(chains(seed), inputs, 1 if seed % 4 == 1 else ROWS)
    jax.tree.map(lambda *pair: np.testing.assert_array_equal(*pair, strict=True), ours, theirs)


def test_the_chains_use_every_rule_that_moves_numbers():
    inputs = [np.zeros(shape, np.float32) for shape in SHAPES]
    with usual_promotion():
        traces = [jax.make_jaxpr(chains(seed))(inputs) for seed in range(8)]
    used = {one.primitive.name for trace in traces for one in equations(trace)}
    assert set(rules.RULES) - rules._SIMPLE - rules._LIBRARY <= used


@pytest.mark.quick
def test_elementwise_operations_keys_and_loops_agree_with_vmap():
    def function(x):
        whole, key = (100 * x).astype(np.int32), jax.random.key((9 * x[0, 0]).astype(np.int32))
        unary = [getattr(lax, name) for name in sorted(rules._LIBRARY - {"atan2", "pow", "rem"})]
        return [
            *(operation(x) for operation in unary),
            *(operation(x, x[:, ::-1]) for operation in (lax.atan2, lax.pow, lax.rem, lax.div)),
            ((whole << 3) ^ (whole >> 1)) | (~whole & 6),
            jnp.clip(jnp.round(5 * x) + jnp.floor(x) - jnp.ceil(x), x[0], 3) ** 3,
            lax.bitcast_convert_type(x, np.uint8),
            jax.random.normal(key, (ROWS,)) + x[:, 0],
            jax.nn.relu(x - 0.5),
            lax.while_loop(lambda y: y.sum() < 40, lambda y: 2 * y, x),
            lax.cond(x[0, 0] > 0.5, jnp.sin, jnp.cos, x),
            x[:, :0].sum(1),
        ]

    x = np.random.default_rng(0).uniform(0.1, 0.9, (COPIES, ROWS, 5)).astype(np.float32)
    jax.tree.map(
        lambda *pair: np.testing.assert_allclose(*pair, 1e-5), *both_ways(function, x, ROWS)
    )


@pytest.mark.parametrize(
    ("copies", "shape", "function", "chosen"),
    [
        (10, (10, 30), lambda x: x * x.sum(1, keepdims=True), True),
        (64, (3, 5), lambda x: 2 * x, True),
        (1, (100, 30), lambda x: 2 * x, False),
        (2, (10, 30), lambda x: 2 * x, False),
        (10, (10, 300), lambda x: 2 * x, False),
        (10, (10, 30), lambda x: 2 * jnp.sort(x), False),
        (10, (10, 30), lambda x: jax.debug.print("{}", x[0, 0]) or 2 * x, False),
    ],
)
def test_shapes_and_the_trace_choose_the_layout(copies, shape, function, chosen):
    carry = np.zeros((copies, *shape), np.float32)
    found = stepper.in_lanes_if_quicker(lambda _, x: (function(x), ()), (), carry, shape[0])
    assert (found is not None) == chosen
