"""Each rule of the vector layout is held to `vmap`'s answer."""

import functools
import inspect
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

import jaxdsa
from jaxdsa._jax import control, versions
from jaxdsa._jax.devices import usual_promotion
from jaxdsa._jax.lanes import rules, stepper
from jaxdsa._jax.lanes.layout import LaneLayout, Operand, with_length
from jaxdsa._jax.programs import Tuning
from jaxdsa._jax.versions import equations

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


DTYPES = [
    *map(np.dtype, ["?", "i1", "u1", "i2", "i4", "u4", "f2", "c8", *["f4"] * 4]),
    *map(np.dtype, [jnp.bfloat16, jnp.float8_e4m3fn]),
]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def any_shape(random, rank=None):
    """Its axes are often foldable, and sometimes empty or longer than an unrolled sum."""
    lengths = [0, *[1, 1, 2, 3, 3, ROWS, ROWS, ROWS, ROWS, 2 * ROWS, 13] * 4]
    rank = pick(random, [0, 1, 1, 2, 2, 2, 3, 3]) if rank is None else rank
    return tuple(pick(random, lengths) for _ in range(rank))


def any_axes(random, rank, count=None):
    """In any order, and perhaps none."""
    count = random.integers(rank + 1) if count is None else count
    return tuple(random.permutation(rank)[:count].tolist())


def any_array(random, shape=None, dtype=None):
    """An array for each copy, of whole numbers that may be negative."""
    shape = COPIES, *(any_shape(random) if shape is None else shape)
    dtype = np.dtype(pick(random, DTYPES) if dtype is None else dtype)
    real, imaginary = random.integers(-3, 4, (2, *shape))
    if dtype.kind == "b":
        return real > 0
    return (real + 1j * imaginary if dtype.kind == "c" else real).astype(dtype)


def call(function, *operands, **parameters):
    return functools.partial(function, **parameters), operands


def draw_broadcast_in_dim(random):
    own = any_shape(random)
    lengths = [pick(random, [1, 3]) if length == 1 else length for length in own]
    lengths += any_shape(random, random.integers(3))
    order = random.permutation(len(lengths))
    shape, axes = [lengths[axis] for axis in order], np.argsort(order)[: len(own)].tolist()
    x = any_array(random, own)
    return call(lax.broadcast_in_dim, x, shape=shape, broadcast_dimensions=axes)


def draw_iota(random):
    x = any_array(random, any_shape(random, random.integers(1, 4)))
    first, second = random.integers(x.ndim - 1, size=2).tolist()
    counter = functools.partial(lax.broadcasted_iota, x.dtype, x.shape[1:])
    return call(lambda x: x + (counter(first) + counter(second) + np.array(127, x.dtype)), x)


def draw_reshape(random):
    factors = any_shape(random, pick(random, [0, 2, 3, 3, 3]))

    def regrouped():
        parts = np.split(random.permutation(factors), np.sort(random.choice(4, 2, replace=False)))
        return [int(part.prod()) for part in parts if part.size or random.integers(2)]

    x = any_array(random, regrouped())
    order = pick(random, [None, any_axes(random, x.ndim - 1, x.ndim - 1)])
    return call(lax.reshape, x, new_sizes=regrouped(), dimensions=order)


def draw_squeeze(random):
    shape = any_shape(random, random.integers(1, 5))
    axes = any_axes(random, len(shape))
    x = any_array(random, [1 if axis in axes else length for axis, length in enumerate(shape)])
    return call(lax.squeeze, x, dimensions=[a - len(shape) * pick(random, [0, 1]) for a in axes])


def draw_transpose(random):
    x = any_array(random)
    return call(lax.transpose, x, permutation=any_axes(random, x.ndim - 1, x.ndim - 1))


def draw_rev(random):
    x = any_array(random)
    return call(lax.rev, x, dimensions=any_axes(random, x.ndim - 1))


def draw_slice(random):
    x = any_array(random)
    ends = [pick(random, [(0, n), sorted(random.integers(n + 1, size=2))]) for n in x.shape[1:]]
    starts, limits = ([int(pair[side]) for pair in ends] for side in (0, 1))
    strides = pick(random, [None, [pick(random, [1, 1, 2, 5]) for _ in ends]])
    return call(lax.slice, x, start_indices=starts, limit_indices=limits, strides=strides)


def draw_concatenate(random):
    shape, dtype = any_shape(random, random.integers(1, 4)), pick(random, DTYPES)
    axis, lengths = int(random.integers(len(shape))), any_shape(random, random.integers(2, 4))
    parts = [any_array(random, with_length(shape, axis, length), dtype) for length in lengths]
    return call(lambda *parts: lax.concatenate(parts, axis), *parts)


def draw_reduction(name, random):
    x = any_array(random)
    if random.integers(2):  # so that a few entries decide each answer
        x = np.where(random.random(x.shape) < 0.1, x, x.dtype.type(name != "reduce_or"))
    return call(getattr(lax, name), x, axes=any_axes(random, x.ndim - 1))


def draw_dot_general(random):
    paired = any_shape(random, pick(random, [0, 0, 0, 0, 1, 2]))
    summed = any_shape(random, pick(random, [0, 1, 1, 1, 1, 2]))
    operands, places, dtype = [], [], pick(random, [*[np.float32] * 3, pick(random, DTYPES)])
    for _ in range(2):
        shape = paired + summed + any_shape(random, pick(random, [0, 1, 1, 2]))
        order = random.permutation(len(shape))
        own = pick(random, [*[dtype] * 7, pick(random, DTYPES)])
        operands.append(any_array(random, [shape[axis] for axis in order], own))
        places.append(np.argsort(order).tolist()[: len(paired + summed)])
    numbers = [one[len(paired) :] for one in places], [one[: len(paired)] for one in places]
    return call(
        lax.dot_general,
        *operands,
        dimension_numbers=numbers,
        precision=pick(random, [None, "highest", ("default", "high")]),
        preferred_element_type=pick(random, [None, None, dtype, np.float32]),
    )


def draw_gather(random):
    """Most draws keep to the usual kind of gather, which would otherwise be met too seldom."""
    oddness = pick(random, [0, 0, 0.25])

    def mostly(usual, *others):
        return usual if random.random() >= oddness else pick(random, others)

    shape = any_shape(random, random.integers(1, 5))
    picked = any_axes(random, len(shape), mostly(1, 0, 2))
    others = [axis for axis in range(len(shape)) if axis not in picked]
    paired = [axis for axis in others if random.random() < 0.2]
    sizes = [
        mostly(n, int(random.integers(n + 1))) if a in others else mostly(1, 2)
        for a, n in enumerate(shape)
    ]
    sizes = [1 if axis in paired else size for axis, size in enumerate(sizes)]
    short = [axis for axis, size in enumerate(sizes) if size == 1 and axis not in paired]
    collapsed = [axis for axis in short if mostly(axis in picked, axis not in picked)]
    lengths = (*(shape[axis] for axis in paired), *any_shape(random, random.integers(3)))
    order = random.permutation(len(lengths))
    kept = len(shape) - len(collapsed) - len(paired)
    numbers = lax.GatherDimensionNumbers(
        offset_dims=tuple(sorted(any_axes(random, kept + len(lengths), kept))),
        collapsed_slice_dims=tuple(collapsed),
        start_index_map=picked,
        operand_batching_dims=tuple(paired),
        start_indices_batching_dims=tuple(np.argsort(order)[: len(paired)].tolist()),
    )
    index_shape = COPIES, *(lengths[axis] for axis in order), len(picked)
    index = random.integers(-2, 2 + max([shape[axis] for axis in picked], default=0), index_shape)
    return call(
        lax.gather,
        any_array(random, shape),
        index.astype(mostly(np.int32, np.uint32, np.int8, np.uint8)),
        dimension_numbers=numbers,
        slice_sizes=sizes,
        mode=mostly(pick(random, ["clip", "promise_in_bounds"]), "fill"),
        fill_value=pick(random, [None, 1]),
        unique_indices=index.size == COPIES,
        indices_are_sorted=index.size == COPIES,
    )


def draw_cond(random):
    x, index = any_array(random), any_array(random, (), np.int32)
    y = any_array(random, x.shape[1:], x.dtype)
    branches = [lambda x, y: (y, x.T), lambda x, y: (x, jnp.ones_like(y.T)), lambda x, y: (x, y.T)]
    return call(lambda index, *operands: lax.switch(index, branches, *operands), index, x, y)


UNLIKE_THEIR_NAMES = {
    "add_any": lambda x, y: core.primitives.add_jaxvals_p.bind(*jnp.broadcast_arrays(x, y)),
    "copy": lambda x: jnp.copy(x),
    "cpu_barrier": control.computed_once,
    "never_on_tpu": lambda x: control.never_on_tpu(x),
    "cpu_decided": lambda x: control.decided(x != 0),
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "not", "or", "xor")},
}


def draw_elementwise(name, random):
    function = UNLIKE_THEIR_NAMES.get(name) or getattr(lax, name)
    shape, dtype = any_shape(random), pick(random, DTYPES)
    if (name, dtype) == ("erfc", jnp.float8_e4m3fn):
        raise TypeError("JAX traces this, but cannot compile it")

    def operand(dtype=dtype):
        thin = [pick(random, [1, length]) for length in shape]
        return any_array(random, pick(random, [shape, shape, thin, ()]), dtype)

    if name == "select_n":
        which = abs(operand(np.int32)) % 3
        cases = [any_array(random, shape, dtype) for _ in range(3)]
        return call(function, *pick(random, [(which, *cases), (which > 0, *cases[:2])]))
    if name == "pow":
        return call(function, operand(), operand(pick(random, [dtype, np.int32])))
    drawn = {
        "new_dtype": pick(random, DTYPES),
        "out_dtype": pick(random, [None, np.float32]),
        "rounding_method": pick(random, list(lax.RoundingMethod)),
        **({"y": int(random.integers(-2, 5))} if name == "integer_pow" else {}),
    }
    named = inspect.signature(function).parameters
    needed = [key for key, one in named.items() if one.default is one.empty and key not in drawn]
    operands = [operand() for _ in needed]
    if jnp.issubdtype(dtype, jnp.floating):
        operands = [one / dtype.type(4 if name != "round" else 2) for one in operands]
    return call(function, *operands, **{key: drawn[key] for key in drawn if key in named})


ELEMENTWISE = sorted(rules._SIMPLE | rules._LIBRARY)
DRAWS = {
    **{name: functools.partial(draw_elementwise, name) for name in ELEMENTWISE},
    **{name: functools.partial(draw_reduction, name) for name in rules._COMBINED_BY},
    "broadcast_in_dim": draw_broadcast_in_dim,
    "concatenate": draw_concatenate,
    "cond": draw_cond,
    "dot_general": draw_dot_general,
    "gather": draw_gather,
    "iota": draw_iota,
    "reshape": draw_reshape,
    "rev": draw_rev,
    "slice": draw_slice,
    "squeeze": draw_squeeze,
    "transpose": draw_transpose,
}


def in_any_form(random, layout, rows, mapped):
    """An operand that may be folded or only broadcast along any axis, and what `vmap` gets."""
    shape = rows.shape[1:]
    foldable = [
        axis for axis, n in enumerate(shape) if n and n % layout.folds == 0 < layout.folds - 1
    ]
    folded = pick(random, [None, *foldable, *foldable]) if mapped else None
    stored = np.moveaxis(rows, 0, -1) if mapped else rows[0, ...]
    stored = layout.refolded(Operand(stored, shape), folded) if mapped else stored
    stored = stored[(*(slice(pick(random, [1, *[None] * 4])) for _ in shape), ...)]
    operand = Operand(stored, shape, mapped, folded)
    return operand, (as_rows(layout, operand) if mapped else np.broadcast_to(stored, shape))


def as_rows(layout, operand):
    """What an operand stands for, worked out apart from the layout's own methods."""
    stored, shape, mapped, folded, _ = operand
    if not mapped:
        return np.broadcast_to(stored, (COPIES, *shape))
    stored = np.broadcast_to(stored, (*layout.stored_shape(shape, folded)[:-1], stored.shape[-1]))
    if folded is not None:
        stored = np.concatenate(np.split(stored, layout.folds, -1), folded)
    return np.moveaxis(stored, -1, 0)


def accepted_call(draw, random):
    """Draw until JAX accepts the call, and its arrays are small."""
    for _ in range(200):
        try:
            function, arrays = draw(random)
            trace = jax.make_jaxpr(function)(*(array[0] for array in arrays))
        except (TypeError, ValueError):
            continue
        if all(one.size < 5000 for one in (*arrays, *trace.out_avals)):
            return function, arrays, trace
    raise AssertionError("JAX accepts none of these calls")


@pytest.fixture
def left_to_vmap(monkeypatch):
    """The names of the primitives that no rule takes. A parameter `unheard_of` changes nothing."""
    names, plainly = [], versions.bound

    def noted(equation, *operands):
        names.append(equation.primitive.name)
        known = {key: value for key, value in equation.params.items() if key != "unheard_of"}
        return plainly(equation.replace(params=known), *operands)

    monkeypatch.setattr(versions, "bound", noted)
    return names


def drawn_case(name, random):
    """A trace, with its layout and operands, and the same call under `vmap`."""
    function, arrays, trace = accepted_call(DRAWS[name], random)
    layout = LaneLayout(COPIES, pick(random, [1, 2, ROWS, ROWS]))
    mapped = random.random(len(arrays)) < 0.65
    mapped[random.integers(len(arrays))] |= not mapped.any() and random.random() < 0.9
    forms = [
        in_any_form(random, layout, *pair) for pair in zip(arrays, mapped.tolist(), strict=True)
    ]
    operands, rows = zip(*forms, strict=True)
    plain = jax.vmap(function, [0 if one else None for one in mapped], axis_size=COPIES)
    return trace, layout, operands, plain, rows


def assert_agree(cases):
    """One program holds all the cases. Mapped arrays are its inputs, and shared ones constants."""
    found = []

    def run(inputs):
        results = []
        for (trace, layout, operands, plain, _), (stored, rows) in zip(cases, inputs, strict=True):
            pairs = zip(operands, stored, strict=True)
            given = [one._replace(stored=array) if one.mapped else one for one, array in pairs]
            found.append(stepper.Interpreter(layout).evaluate(trace, given))
            results.append(([one.stored for one in found[-1]], jax.tree.leaves(plain(*rows))))
        return results

    inputs = [([one.stored for one in case[2]], case[4]) for case in cases]
    # Lanes are compiled so. With YNNPACK's sums, one over eight axes crashes JAX 0.10 on AVX2.
    options = Tuning(long_rows=True, one_thread=False, plain_sums=True).options()
    results = jax.jit(run, compiler_options=options | {"xla_backend_optimization_level": 0})(inputs)
    for (trace, layout, operands, *_), outputs, arrays in zip(cases, found, results, strict=True):
        forms = [(one.stored.shape, one.mapped, one.folded) for one in operands]
        message = f"{trace} in {layout} of {forms}"
        for output, stored, theirs in zip(outputs, *jax.device_get(arrays), strict=True):
            ours = as_rows(layout, output._replace(stored=stored))
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), message
            tolerance = 1e-5 if ours.dtype.kind in "fc" else 0
            ours, theirs = ours.astype(complex), theirs.astype(complex)
            np.testing.assert_allclose(ours, theirs, tolerance, err_msg=message)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
@pytest.mark.parametrize("kind", ["elementwise", *sorted(DRAWS.keys() - set(ELEMENTWISE))])
def test_whatever_jax_accepts_agrees_with_vmap(kind, seed, left_to_vmap):
    count = {"dot_general": 60, "gather": 50, "reshape": 30}.get(kind, 16)
    names, random = (
        ELEMENTWISE if kind == "elementwise" else [kind] * count,
        np.random.default_rng(seed),
    )
    with usual_promotion():
        assert_agree([drawn_case(name, random) for name in names])
    assert sum(name in names for name in left_to_vmap) < len(names), "no rule was tried"


def test_every_rule_is_drawn():
    assert {*rules.RULES, *rules.FREE_RULES} <= DRAWS.keys()


def only_traced(trace):
    layout = LaneLayout(COPIES, ROWS)
    operand = layout.from_rows(np.ones((COPIES, ROWS, ROWS), np.float32), 0)
    evaluate = stepper.Interpreter(layout).evaluate
    jax.eval_shape(lambda: [one.stored for one in evaluate(trace, [operand])])


def by_every_kind_of_rule(x):
    counter = lax.iota(np.int32, ROWS) + np.int32(1)
    return [
        lax.broadcast_in_dim(x, (2, ROWS, ROWS), (1, 2)),
        lax.squeeze(x[:1], [0]),
        lax.concatenate([x, x.T], 0).reshape(-1),
        lax.exp(x @ lax.rev(x, [0])).sum(0),
        x.at[counter].get(mode="clip", wrap_negative_indices=False),
        lax.cond(np.True_, lax.neg, lax.abs, x),
        jax.nn.relu(x),
        jax.jit(jnp.ones_like)(x),
    ]


@pytest.mark.quick
def test_an_unknown_parameter_leaves_an_equation_to_vmap(left_to_vmap):
    trace = jax.make_jaxpr(by_every_kind_of_rule)(np.ones((ROWS, ROWS), np.float32))
    jaxpr = versions.bare(trace)
    changed = [one.replace(params=one.params | {"unheard_of": None}) for one in jaxpr.eqns]
    only_traced(types.SimpleNamespace(jaxpr=jaxpr.replace(eqns=changed), consts=trace.consts))
    assert left_to_vmap == [one.primitive.name for one in changed]


@pytest.mark.quick
@pytest.mark.parametrize("sharded", [False, True])
def test_the_rules_know_the_parameters_of_this_jax(sharded, left_to_vmap):
    """A study on several devices is traced in `shard_map`, where operations name a sharding."""

    def check(x):
        only_traced(jax.make_jaxpr(by_every_kind_of_rule)(x))
        return x

    mesh, whole = jax.sharding.Mesh(jax.devices()[:1], "runs"), jax.sharding.PartitionSpec()
    if sharded:
        check = jax.shard_map(check, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    jax.eval_shape(check, np.ones((ROWS, ROWS), np.float32))
    assert set(left_to_vmap) <= {"convert_element_type"}  # that of the shared predicate


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="it may refuse axes out of order")
def test_minimize_reports_the_value_of_an_objective_that_broadcasts_out_of_order(monkeypatch):
    weights = np.linspace(-1, 1, 6, dtype=np.float32).reshape(3, 1, 2)
    gains, in_lanes = [], stepper.in_lanes

    def fun(x):
        return ((lax.broadcast_in_dim(x.reshape(2, 3), (3, 4, 2), (2, 0)) - weights) ** 2).sum()

    def noted(*arguments):
        found = in_lanes(*arguments)
        gains.append(found[1])
        return found

    monkeypatch.setattr(stepper, "in_lanes", noted)
    result = jaxdsa.minimize(fun, [(-5, 5)] * 6, algorithm="pso", repeats=4)
    assert gains and min(gains) > 0
    np.testing.assert_allclose(result.fun, jax.vmap(fun)(result.x), atol=1e-6)


def test_coarse_floats_are_rounded_where_vmap_rounds_them():
    def function(x):
        sums = [lax.reduce_sum(x.astype(one), [1]) for one in (jnp.bfloat16, jnp.float8_e4m3fn)]
        return *sums, jnp.matmul(x, x.T, precision="F16_F16_F16")

    x = np.random.default_rng(0).uniform(0, 2, (COPIES, ROWS, 23)).astype(np.float32)
    (_, ours), (_, theirs) = both_ways(function, x, ROWS)
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one.astype(np.float32), other.astype(np.float32), 1e-6)


@pytest.mark.quick
def test_an_equation_without_a_rule_keeps_its_context_and_its_functions():
    doubled = jax.custom_vjp(lambda x: 2 * x)
    doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))

    def function(x):
        with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
            bits = jax.random.bits(jax.random.key(x[0].astype(np.int32)), (ROWS,))
        weak = jnp.where(x > 0, 1.0, 2.0)
        return bits, doubled(x), lax.fori_loop(0, 2, lambda _, y: 2 * y, weak) * np.float16(1)

    x = numbers(np.random.default_rng(0), (COPIES, ROWS))
    equal = functools.partial(np.testing.assert_array_equal, strict=True)
    jax.tree.map(equal, *both_ways(function, x, ROWS))


def test_lanes_give_way_to_vmap_if_an_equation_cannot_be_bound(monkeypatch):
    def chosen():
        def body(_, x):
            return x * jnp.sort(x[0, :2]).sum(), ()

        return stepper.in_lanes_if_quicker(body, (), np.zeros((10, 10, 30), np.float32), 10)

    def changed(equation, *operands):
        return equation.no_longer_there

    assert chosen() is not None
    monkeypatch.setattr(versions, "bound", changed)
    assert chosen() is None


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
