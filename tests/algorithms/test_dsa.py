"""DSA's phases on cases worked out from the paper's equations, and a whole run against loops."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import Scripted, context, drive, scored

import jaxdsa
from jaxdsa._jax.devices import working_precision
from jaxdsa._jax.random import Random
from jaxdsa.algorithms._dsa import Pod, fitness_ratio
from jaxdsa.algorithms._geometry import pairwise_distances


def pod(positions, known=None, local=None):
    known = known or scored(positions)
    times = jnp.full((len(positions),) * 2, 1000.0)
    return Pod(jnp.asarray(positions, float), local or known, known, times)


def test_search_follows_each_sound_and_keeps_the_best_echo():
    before = pod([[2.0, 0.0], [0.0, 0.1]])
    random = Scripted(signed=[[[-0.5, 0.0], [0.3, 0.4]]])
    after, (batch,) = drive(jaxdsa.DSA(2, sounds=2).search(before, context(2, random)))
    expected = [[1, 0], [0, 0], [-1, 0], [2.6, 0.8], [3.2, 1.6], [3.8, 2.4]]
    np.testing.assert_allclose(batch.points[0], expected, atol=1e-6)
    np.testing.assert_allclose(after.loop_bests.points, [[0, 0], [-1, 0.1]], atol=1e-6)
    np.testing.assert_allclose(after.bests.points, [[0, 0], [0, 0.1]], atol=1e-6)


def test_the_default_speed_is_a_200th_of_the_box():
    loop = jaxdsa.DSA(1, sounds=1).search(pod([[0.0]]), context(1, Scripted([0.2]), bound=10))
    np.testing.assert_allclose(drive(loop)[1][0].points.ravel(), [0.1, 0.2, 0.3], rtol=1e-6)


def test_only_better_dolphins_call_and_only_sooner_calls_count():
    before = pod([[0.0], [11.0], [11.0]], scored([[0], [1], [2]]))
    before = before._replace(transmission_times=before.transmission_times.at[2, 0].set(2))
    times = jaxdsa.DSA(3).call(before, context(1)).transmission_times
    # ceil(11 / 5) = 3; the 2 already on its way stands; a distance of 0 takes 1 loop.
    assert times.tolist() == [[1000, 1000, 1000], [3, 1000, 1000], [2, 1, 1000]]


def test_a_message_arrives_after_its_delay():
    dsa, state = jaxdsa.DSA(2), pod([[0.0], [11.0]])
    known = []
    for _ in range(3):
        state = dsa.receive(dsa.call(state, context(1)))
        known.append(float(state.bests.points[1, 0]))
        assert bool(dsa.calls(state)[1, 0]) == (known[-1] == 11)
    assert known == [11, 11, 0]
    assert state.transmission_times.tolist() == [[997, 997], [1000, 997]]


def test_reception_reads_the_knowledge_from_before_the_phase():
    before = pod([[0.0], [1.0], [2.0]])
    times = before.transmission_times.at[1, 0].set(1).at[2, 1].set(1).at[0, 2].set(1)
    after = jaxdsa.DSA(3).receive(before._replace(transmission_times=times))
    assert after.bests.points.ravel().tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    "position, local, expected",
    [
        # (a) DK = 2 is within the search radius of 3: R2 = (1 - 2/4) 2, toward the dolphin.
        ([3, 0], [2, 0], [2, 0]),
        # (b) DK = 10, DKL = 8: R2 = (1 - (10/1 + 2/81) / (4 × 10/1)) 10.
        ([11, 0], [9, 0], [1, 10 - (10 + 2 / 81) / 4]),
        # (c) DK = 10, DKL = 12: R2 = (1 - (10/1 - 2/169) / (4 × 10/1)) 10.
        ([11, 0], [13, 0], [1, 10 - (10 - 2 / 169) / 4]),
    ],
)
def test_predation(position, local, expected):
    before = pod([position], scored([[1, 0]]), scored([local]))
    after, _ = drive(jaxdsa.DSA(1).predate(before, context(2, Scripted([[0.0, 0.7]]))))
    np.testing.assert_allclose(after.positions, [expected], rtol=1e-6)
    assert after.bests.points.tolist() == [[1, 0]]


def test_predation_keeps_a_better_point():
    before = pod([[-1.0]], scored([[1.0]]), scored([[2.0]]))
    after, _ = drive(jaxdsa.DSA(1).predate(before, context(1)))
    assert (after.bests.points.tolist(), after.bests.fitness.tolist()) == ([[0]], [0])


@pytest.mark.parametrize(
    "known, local, ratio", [(1, 4, 0.25), (0, 0, 1), (0, 3, 0), (-2, 4, 0.25), (1, np.inf, 0)]
)
def test_the_fitness_ratio_is_defined_for_any_fitness(known, local, ratio):
    assert fitness_ratio(jnp.float32(known), jnp.float32(local)) == ratio


@pytest.mark.parametrize(
    "count, dim, gap", [(1, 3, 1), (2, 3, 1), (7, 3, 1), (10, 3, 1), (40, 700, 1), (40, 700, 1e-4)]
)
def test_distances_are_accurate_also_between_near_neighbours(count, dim, gap):
    points = np.random.default_rng(0).uniform(50, 60, (count, dim)).astype(np.float32)
    points[-1] = points[0] + gap * (points[-1] - points[0])
    exact = np.linalg.norm(points[:, None].astype(float) - points, axis=-1)
    np.testing.assert_allclose(pairwise_distances(jnp.asarray(points)), exact, rtol=1e-5)


def bumpy(x):
    return ((x - 20) ** 2).sum() + 1 + abs(x[0])


def plain_loop(dol, k, ts, sounds, headings, cases):
    """One loop as the paper writes it, with T1 = 3, T2 = 1000, speed = 1, A = 5 and e = 4."""
    count, norm, local = len(dol), np.linalg.norm, []
    for i in range(count):
        echoes = [
            np.clip(dol[i] + v / norm(v) * t, -100, 100) for v in sounds[i] for t in (1, 2, 3)
        ]
        local.append(min(echoes, key=bumpy))
        if bumpy(local[i]) < bumpy(k[i]):
            k[i] = local[i]
    for i, j in np.ndindex(count, count):
        if bumpy(k[j]) < bumpy(k[i]):
            ts[i, j] = min(ts[i, j], max(1, math.ceil(norm(dol[i] - dol[j]) / 5)))
    ts -= 1
    told = k.copy()
    for i, j in np.ndindex(count, count):
        if ts[i, j] == 0:
            ts[i, j] = 1000
            if bumpy(told[j]) < bumpy(k[i]):
                k[i] = told[j]
    for i in range(count):
        dk, dkl, fk, fl = norm(dol[i] - k[i]), norm(local[i] - k[i]), bumpy(k[i]), bumpy(local[i])
        if dk <= 3 + 1e-9:
            case, heading, radius = "a", dol[i] - k[i], (1 - 2 / 4) * dk
        elif dk >= dkl:
            case, heading, radius = (
                "b",
                headings[i],
                (1 - (dk / fk + (dk - dkl) / fl) / (4 * dk / fk)) * dk,
            )
        else:
            case, heading, radius = (
                "c",
                headings[i],
                (1 - (dk / fk - (dkl - dk) / fl) / (4 * dk / fk)) * dk,
            )
        cases.add(case)
        dol[i] = np.clip(k[i] + (heading / norm(heading) * radius if dk else 0), -100, 100)
        if bumpy(dol[i]) < bumpy(k[i]):
            k[i] = dol[i]


def test_a_whole_run_agrees_with_plain_loops_fed_the_same_draws():
    with working_precision(np.float64):
        dsa, problem = jaxdsa.DSA(), jaxdsa.Problem(bumpy, [(-100, 100)] * 5)
        state, cases = jaxdsa.init(dsa, problem, 0), set()
        dol, k = np.array(state.swarm.positions), np.array(state.swarm.positions)
        ts = np.full((10, 10), 1000)
        for loop in range(1, 81):
            random = Random(state._key, np.float64)
            draws = np.array(random.signed((10, 3, 5))), np.array(random.signed((10, 5)))
            plain_loop(dol, k, ts, *draws, cases)
            state = jaxdsa.step(dsa, problem, state)
            np.testing.assert_allclose(state.swarm.positions, dol, atol=1e-8)
            np.testing.assert_allclose(state.swarm.bests.points, k, atol=1e-8)
            np.testing.assert_array_equal(state.swarm.transmission_times, ts)
            assert state.nfev == 10 + 100 * loop
        assert state.best_fun == pytest.approx(min(map(bumpy, k)))
    assert cases == {"a", "b", "c"}
