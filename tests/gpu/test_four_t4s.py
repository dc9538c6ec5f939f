"""What passes between four T4s that share a run, as XLA's real compiler has it."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import topologies

import jaxdsa
from benchmarks.gpu_compiler import _T4
from jaxdsa._core.run import LoopForm, traced_for
from jaxdsa._core.state import Limits
from jaxdsa._solving.compiled import programs_for
from jaxdsa._solving.shards import shards_for

pytestmark = pytest.mark.gpu

POPULATION, DIM = 30, 200
TRANSFER = r" = (.*?) (?:all-\w+(?:-to-all|-all)?|collective-\w+|reduce-scatter|send)(?:-start)?\("


def transfers(algorithm, swarms):
    """The size of each array that passes between the devices in the run's two programs."""
    jax.devices()  # loads the plug-in
    facts = " ".join(f"{name}: {value}" for name, value in _T4.items())
    target = f'gpu_device_info {{ {facts} }} platform_name: "CUDA"'
    four = topologies.get_topology_desc("t4s", "cuda", target_config=target, topology="1x1x4")
    shards = shards_for(tuple(four.devices), swarms)
    assert shards.mesh.size == 4
    weights = np.ones((50, DIM), np.float32)
    problem = jaxdsa.Problem(lambda x: jnp.tanh(weights @ x).var(), [(-1, 1)] * DIM)
    fixed = algorithm, traced_for(algorithm, problem._objective, swarms)
    keys = shards.outline(jax.ShapeDtypeStruct((4, math.ceil(swarms / shards.count), 2), np.uint32))
    begin, advance = map(jax.jit, programs_for(shards, LoopForm.BLOCKS))
    first = begin.lower(*fixed, keys, Limits.of(np.float32))
    second = advance.lower(*fixed, shards.outline(first.out_info[0]), np.int32(0))
    text = first.compile().as_text() + second.compile().as_text()
    assert text.count("num_partitions=4") == 2
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(TRANSFER, text)))
    return [math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes]


def test_shared_repeats_send_nothing():
    assert transfers(jaxdsa.PSO(POPULATION), swarms=7) == []


def test_shared_batches_send_only_their_values():
    assert max(transfers(jaxdsa.PSO(POPULATION), swarms=1)) == 32  # 30, rounded up to four shares


def test_the_default_sends_only_values_and_one_gradient():
    assert DIM <= max(transfers(jaxdsa.AdaptiveDSA(POPULATION), swarms=1)) <= DIM + 1
