"""A counter-based generator that XLA fuses into the arithmetic that uses its numbers.

Threefry would take most of a step's time and much of its compilation. JAX keys remain the
interface; `benchmarks/random_stream.py` feeds this generator to dieharder.
"""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxdsa._jax.control import computed_once
from jaxdsa._types import Seed, Shape

Words = Array | np.ndarray
"""A stream's key: two uint32 words."""

_FOLD_OFFSETS = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)


def _hash(counter: Any, first: Any, second: Any) -> Any:
    """Chris Wellons' triple32 permutation, keyed before its first and second rounds."""
    word = counter + first
    word = (word ^ (word >> 17)) * np.uint32(0xED5AD4BB) + second
    word = (word ^ (word >> 11)) * np.uint32(0xAC4C1B51)
    word = (word ^ (word >> 15)) * np.uint32(0x31848BAB)
    return word ^ (word >> 14)


def fold(key: Words, number: Words | int) -> Any:
    """The key of stream `number` under `key`. Leading axes broadcast; NumPy stays NumPy."""
    index = np.asarray(number, np.uint32) if isinstance(number, int) else number.astype(np.uint32)
    offsets = _FOLD_OFFSETS.reshape((1,) * index.ndim + (2,))
    return _hash(index[..., None] + offsets, key, key[..., ::-1])


def seed_words(seed: Any) -> Words:
    """The stream key for an integer or a JAX key. `n` and `jax.random.key(n)` agree."""
    dtype, shape = getattr(seed, "dtype", None), getattr(seed, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return jax.random.key_data(seed)[-2:]
    elif dtype == np.uint32 and shape == (2,):
        return seed
    elif isinstance(seed, jax.core.Tracer):
        if shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            return jax.random.key_data(jax.random.key(seed))[-2:]
    elif shape == () and np.asarray(seed).dtype.kind in "iu" and seed >= 0:
        return np.array(divmod(operator.index(seed), 2**32), np.uint32)
    raise ValueError(
        f"seed must be a whole number from 0 to 2**64 - 1 or one JAX key, got {seed!r}. "
        "For many swarms use repeats=, or jax.vmap over keys."
    )


def repeat_keys(key: Words, repeats: int) -> Words:
    """One stream for each repeat. Repeat r's does not depend on how many there are."""
    return fold(key[None], np.arange(repeats))


class Random:
    """The random numbers of one loop of one swarm.

    It is `context.random`. Each call takes the next stretch of the stream. The position advances
    while JAX traces, so draw outside any `lax.scan` of your own and pass the numbers in.

    >>> import jaxdsa
    >>> class Peek(jaxdsa.RandomSearch):
    ...     def init(self, start, context):
    ...         print(context.random.uniform((3,)).shape, context.random.integers((), 6).dtype)
    ...         return super().init(start, context)
    >>> _ = jaxdsa.init(Peek(), jaxdsa.Problem(sum, [(-5, 5)] * 2), key=0)
    (3,) int32
    """

    def __init__(self, key: Words, dtype: DTypeLike) -> None:
        self._key = jnp.asarray(key)
        self._dtype = np.dtype(dtype)
        self._drawn = 0

    def bits(self, shape: Shape = ()) -> Array:
        """Draw uniform uint32 words."""
        size = math.prod(shape)
        counter = lax.iota(np.uint32, size) + np.uint32(self._drawn)
        self._drawn += size
        return _hash(counter, self._key[0], self._key[1]).reshape(shape)

    def signed(self, shape: Shape = ()) -> Array:
        """Draw on (-1, 1), never 0, from a grid of 2**24 points in float32 and 2**32 in float64."""
        return computed_once(self._signed(math.prod(shape), self._dtype)).reshape(shape)

    def _signed(self, size: int, dtype: np.dtype) -> Array:
        digits = 24 if dtype == np.float32 else 32
        whole = lax.bitcast_convert_type(self.bits((size,)), np.int32) >> (32 - digits)
        return (whole.astype(dtype) + 0.5) * 2.0 ** (1 - digits)

    def uniform(self, shape: Shape = ()) -> Array:
        """Draw on (0, 1), never at an end, from 2**23 points in float32 and 2**31 in float64."""
        digits = 23 if self._dtype == np.float32 else 31
        whole = (self.bits(shape) >> (32 - digits)).astype(np.int32)
        return (whole.astype(self._dtype) + 0.5) * 2.0**-digits

    def normal(self, shape: Shape = ()) -> Array:
        """Draw standard normal numbers, from 2**24 values within ±5.5 in either dtype."""
        flat = math.sqrt(2) * lax.erf_inv(self._signed(math.prod(shape), np.dtype(np.float32)))
        return computed_once(flat.astype(self._dtype)).reshape(shape)

    def integers(self, shape: Shape, count: ArrayLike) -> Array:
        """Draw uniform int32 numbers in [0, count)."""
        return (self.bits(shape) % jnp.asarray(count, np.uint32)).astype(np.int32)

    def key(self) -> Array:
        """Make a fresh JAX key, for distributions that only `jax.random` has."""
        return as_jax_key(self.bits((2,)))


def as_jax_key(words: Words) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def drawn_seed(seed: Seed) -> Seed:
    """Replace None by a fresh seed, and a NumPy generator by its next number."""
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**63, dtype=np.uint64))
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return seed
