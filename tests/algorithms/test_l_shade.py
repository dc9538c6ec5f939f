import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import context, drive, scored

import jaxdsa
from jaxdsa.algorithms._l_shade import Archive, Successes


@pytest.mark.slow
def test_the_population_falls_linearly_and_loses_its_worst():
    algorithm, points = jaxdsa.LSHADE(), np.linspace(18, 1, 18)[:, None]
    swarm = algorithm.init(scored(points), context(1))
    assert algorithm.size(10) == 180
    for progress, living in (0.5, 11), (0.2, 11), (1.0, 4):
        left = algorithm.positions(swarm)[living:]
        swarm, (batch,) = drive(algorithm.loop(swarm, context(1, nit=1, progress=progress)))
        assert batch.mask.tolist() == [True] * living + [False] * (18 - living)
        assert (algorithm.positions(swarm)[living:] == left).all()
        assert (np.diff(swarm.bests.fitness) >= 0).all()


def test_successes_are_remembered_as_weighted_lehmer_means():
    blank = Successes(jnp.full(2, 0.5), jnp.full(2, 0.5), jnp.int32(0))
    values, gains = jnp.array([0.2, 0.8, 0.9]), jnp.array([3.0, 1.0, 0.0])
    first = blank.updated(values, 0 * values, gains)
    assert first.scales.tolist() == pytest.approx([0.76 / 1.4, 0.5])
    assert first.updated(values, values, 0 * gains).oldest == 1
    later = first.updated(values, values, gains).updated(values, values, gains)
    assert later.rates.tolist() == pytest.approx([-1, 0.76 / 1.4])


def test_scale_factors_are_cauchy_above_0_and_cut_at_1():
    memory = Successes(jnp.array([0.3]), jnp.array([-1.0]), jnp.int32(0))
    scales, rates = map(np.asarray, memory.draw(20_000, context(1).random))
    cauchy, levels = stats.cauchy(0.3, 0.1), np.array([0, 0.1, 0.3, 0.6, 0.999])
    found = (scales[:, None] > levels).mean(axis=0)
    np.testing.assert_allclose(found, cauchy.sf(levels) / cauchy.sf(0), atol=0.01)
    assert scales.max() == pytest.approx(1) and not rates.any()


def test_the_archive_fills_and_then_replaces():
    parents, beaten = jnp.array([[1.0], [2.0], [3.0]]), jnp.array([True, False, True])
    join = parents, beaten, jnp.int32(2), context(1).random
    full = Archive(jnp.zeros((4, 1)), jnp.int32(0)).joined_by(*join)
    assert full.points.ravel().tolist() == [1, 3, 0, 0]
    later = full.joined_by(10 * parents, *join[1:])
    assert later.filled == 2 and 30 in later.points[:2, 0] and not later.points[2:].any()
