"""Swarms that cannot fit are refused, and those that can are not."""

import numpy as np
import pytest

import jaxdsa
from jaxdsa._solving import placement


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, population, dim",
    [("adaptive-dsa", 32, 300), ("dpo", 128, 2000), ("clpso", 128, 2000), ("fdr-pso", 2048, 8)],
)
def test_the_quick_estimate_is_never_below_half_of_xla_s(kind, population, dim):
    """So whatever it lets through unasked does fit."""
    swarm = jaxdsa.algorithms.get(kind, population=population), dim, np.float32
    assert placement.swarm_bytes(*swarm) > placement.compiled_bytes(*swarm, 1) / 2


def test_a_large_dsa_swarm_needs_what_the_docs_say_and_xla_decides(monkeypatch):
    swarm = jaxdsa.DSA(4096), 1000, np.float32
    needed = placement.compiled_bytes(*swarm, 1)
    assert needed < placement.swarm_bytes(*swarm) < 0.8e9
    monkeypatch.setattr(placement, "compiled_bytes", lambda *_: needed)
    monkeypatch.setattr(placement, "device_memory", lambda: needed)
    placement.check_fits(*swarm)
    monkeypatch.setattr(placement, "device_memory", lambda: needed - 1)
    with pytest.raises(ValueError, match="GiB of memory"):
        placement.check_fits(*swarm)
