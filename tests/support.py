"""What several test files share."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdsa
from jaxdsa._jax.random import Random, seed_words
from jaxdsa._problem.bounds import build_space
from jaxdsa._studies.batches import cut_into_batches, grouped_into_calls
from jaxdsa._studies.program import CallRunner

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"

_compiled = []


def _note(event, seconds, **details):
    if event == "/jax/core/compile/backend_compile_duration":
        _compiled.append(str(details.get("fun_name")))


jax.monitoring.register_event_duration_secs_listener(_note)


@contextlib.contextmanager
def compilations():
    """Gives a list that, after the block, names the programs compiled in it by any thread."""
    before, names = len(_compiled), []
    yield names
    names += _compiled[before:]


def sphere(x):
    return (x**2).sum()


class Scripted(Random):
    """Gives the listed values for `signed` and `uniform` in turn, each broadcast to its shape."""

    def __init__(self, signed=(), uniform=()):
        super().__init__(seed_words(0), np.float32)
        self._signs, self._shares = list(signed), list(uniform)

    def signed(self, shape=()):
        return jnp.broadcast_to(jnp.asarray(self._signs.pop(0), float), shape)

    def uniform(self, shape=()):
        return jnp.broadcast_to(jnp.asarray(self._shares.pop(0), float), shape)


def context(dim, random=None, bound=100, nit=0, progress=0.0):
    space = jax.tree.map(jnp.asarray, build_space([(-bound, bound)] * dim)[0])
    counts = jnp.int32(nit), jnp.int32(0), jnp.int32(30_000)
    random = random or Random(seed_words(0), np.float32)
    return jaxdsa.Context(space, random, *counts, jnp.float32(progress))


def scored(points, fitness=None):
    points = jnp.asarray(points, float)
    return jaxdsa.Scored(
        points, (points**2).sum(-1) if fitness is None else jnp.asarray(fitness, float)
    )


def drive(loop):
    """Run an algorithm's generator on the sphere. Gives its return value and its batches."""
    batches, answer = [], None
    while True:
        try:
            batch = loop.send(answer)
        except StopIteration as end:
            return end.value, batches
        points, mask = batch if isinstance(batch, jaxdsa.Batch) else (batch, True)
        batches.append(jaxdsa.Batch(np.asarray(points), np.asarray(mask)))
        answer = scored(points, jnp.where(mask, (points**2).sum(-1), jnp.inf))


def environment(folder, **extra):
    """For a child process, whose caches and logs stay in `folder`."""
    return os.environ | {"XDG_CACHE_HOME": str(folder / "cache"), "MPLBACKEND": "agg"} | extra


def python(folder, *arguments, **extra):
    command = [sys.executable, *map(str, arguments)]
    options = {"capture_output": True, "text": True, "timeout": 600}
    return subprocess.run(command, cwd=folder, env=environment(folder, **extra), **options)


B = [(-5, 5)] * 3


def bowl(x):
    return ((x - 1) ** 2).sum()


def first_call(study):
    """The program of a study's first call on the default device, and its arguments."""
    plan = study._plan
    calls = grouped_into_calls(plan, cut_into_batches(plan, 1, 2**32), 2**32)
    runner = CallRunner(plan, calls, jax.devices()[:1])
    inputs = runner.inputs(calls[0])
    return runner.program(inputs), inputs
