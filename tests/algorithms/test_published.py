"""The other published algorithms' own rules, on small worked cases."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Scripted, context, drive, scored, sphere

import jaxdsa
from jaxdsa._core.starts import faure
from jaxdsa.algorithms._baselines import Colony, Generation
from jaxdsa.algorithms._dpo import Partners, nuclei
from jaxdsa.algorithms._particles import Particles, graded_chances, steepest_exemplars
from jaxdsa.algorithms._pso_variants import Lessons
from jaxdsa.algorithms._selection import order, ranks


def particles(bests, positions=None, velocity=0.0, memory=None):
    positions = jnp.zeros_like(bests.points) if positions is None else jnp.asarray(positions, float)
    return Particles(positions, jnp.full_like(positions, velocity), bests, memory)


def halves(dim, **options):
    return context(dim, Scripted(uniform=[0.5] * 9), **options)


@pytest.mark.parametrize("count", [5, 70])
def test_ranking_is_stable(count):
    fitness = jnp.asarray(np.random.default_rng(0).integers(0, 4, count), float)
    assert order(fitness).tolist() == np.argsort(np.asarray(fitness), kind="stable").tolist()
    assert ranks(fitness)[order(fitness)].tolist() == list(range(count))


def test_pso_moves_and_limits_its_velocity():
    before = particles(scored([[1.0], [30.0]]), velocity=1.0)
    after, _ = drive(jaxdsa.PSO(2).loop(before, halves(1)))
    assert_allclose(after.positions, [[0.8 + 1 + 1], [10]], rtol=1e-6)
    assert after.bests.points.tolist() == [[1], [10]]


@pytest.mark.parametrize("per_coordinate", [False, True])
def test_pso_draws_for_each_particle_or_each_coordinate(per_coordinate):
    pull = jaxdsa.PSO(1, per_coordinate=per_coordinate).pull(
        particles(scored([[1.0, 1.0]])), context(2)
    )
    assert (pull[0, 0] != pull[0, 1]) == per_coordinate


def test_inertia_can_fall_over_the_run():
    swarm = jaxdsa.CFGPSO(2, inertia=0.9, final_inertia=0.4)
    moved = swarm.fly(particles(scored([[0.0]]), velocity=10.0), 0.0, context(1, progress=0.6))
    assert_allclose(moved.velocities, 6, rtol=1e-6)


def test_particles_outside_the_box_are_neither_evaluated_nor_clipped():
    before = particles(scored([[200.0], [5.0]]), [[101.0], [2.0]])
    after, (batch,) = drive(jaxdsa.CFGPSO(2).land(before, context(1)))
    assert batch.mask.tolist() == [False, True]
    assert (after.positions.tolist(), after.bests.points.tolist()) == ([[101], [2]], [[200], [2]])


@pytest.mark.parametrize(
    "algorithm, sums",
    [
        (jaxdsa.CFGPSO(5, acceleration=2), [4 + 1, 1 + 1, 5 + 1, 3 + 1, 2 + 1]),
        (jaxdsa.CFLPSO(5, acceleration=2), [4 + 1, 1 + 1, 5 + 1, 3 + 2, 2 + 2]),
        (jaxdsa.FIPS(5, acceleration=2), [2 + 1, 4 + 5, 1 + 3, 5 + 2, 3 + 4]),
    ],
)
def test_who_pulls_whom(algorithm, sums):
    pull = algorithm.pull(particles(scored([[4], [1], [5], [3], [2]])), halves(1))
    assert pull.ravel().tolist() == sums


def test_fdr_follows_the_steepest_fitter_particle_in_each_coordinate():
    bests = scored([[0, 0], [1, 8], [4, 2]], [10, 6, 2])
    # For the first: 4/1 beats 8/4 in x, and 8/2 beats 4/8 in y. The best has no one to follow.
    exemplars = steepest_exemplars(
        bests.fitness[:, None] - bests.fitness, bests.points, bests.points
    )
    assert exemplars.tolist() == [[1, 2], [4, 2], [4, 2]]
    pull = jaxdsa.FDRPSO(3).pull(particles(bests), halves(2))
    assert pull[0].tolist() == [0 + 2 + 1, 0 + 1 + 2]


def test_graded_chances():
    assert_allclose(
        graded_chances(3, 10, np.float64).ravel(), [0.05, 0.05 + 0.45 / (np.e**5 + 1), 0.5]
    )


def test_clpso_teachers():
    bests = scored(np.zeros((4, 2000)), [3, 0, 1, 2])
    teachers = np.array(jaxdsa.CLPSO(4).teachers(bests, context(2000)))
    learning = teachers != np.arange(4)[:, None]
    assert_allclose(learning.mean(axis=1), graded_chances(4, 10, float).ravel(), atol=0.04)
    # Of the three others, the fittest wins 5 of 9 tournaments.
    assert (teachers[3][learning[3]] == 1).mean() == pytest.approx(5 / 9, abs=0.06)
    alone = jaxdsa.CLPSO(4).teachers(scored(np.zeros((4, 1))), context(1))
    assert (alone.ravel() != jnp.arange(4)).all()


def test_clpso_follows_its_teachers_and_changes_them_after_seven_failures():
    lessons = Lessons(jnp.array([[0, 1], [1, 1]]), jnp.array([6, 5]))
    swarm, clpso = (
        particles(scored([[1, 2], [3, 4]], [-1, -1]), memory=lessons),
        jaxdsa.CLPSO(2, acceleration=2),
    )
    assert clpso.pull(swarm, halves(2)).tolist() == [[1, 4], [3, 4]]
    after, _ = drive(clpso.loop(swarm, context(2, Scripted(uniform=[0.5, 0.0]))))
    assert after.memory.failures.tolist() == [0, 6]
    assert after.memory.teachers.tolist() == [[1, 1], [1, 1]]


@pytest.mark.parametrize("dim, sizes", [(30, [5] * 6), (8, [2, 1, 1, 2, 1, 1]), (4, [1] * 4)])
def test_cpso_blocks(dim, sizes):
    assert np.bincount(jaxdsa.CPSOH().owners(dim)).tolist() == sizes


def test_cpso_tries_each_block_in_the_context_and_trades_with_the_whole_swarm():
    cpso, start = jaxdsa.CPSOH(2, splits=2), scored([[5, 6], [7, 8]])
    swarm = cpso.init(start, context(2))
    swarm = swarm._replace(
        blocks=swarm.blocks._replace(positions=jnp.array([[1.0, 9.0], [3.0, 2.0]]))
    )
    after, batches = drive(cpso.loop(swarm, context(2)))
    assert [b.points.tolist() for b in batches] == [
        [[1, 6], [3, 6]],
        [[1, 9], [1, 2]],
        [[5, 6], [1, 2]],
    ]
    assert after.joint.points.tolist() == [1, 2]
    assert after.blocks.bests.fitness.tolist() == [[37, 45], [82, 5]]
    # Q's best goes to the particle of each block that is not its best.
    assert (after.blocks.positions[1, 0], after.blocks.positions[0, 1]) == (1, 2)


def circles(*counts):
    return jnp.arange(100) < jnp.array(counts)[:, None]


def test_hscpso_starts_in_15_different_circles():
    memory = jaxdsa.HSCPSO(4).init(scored(np.zeros((4, 2))), context(2)).memory
    assert memory.sum(axis=1).tolist() == [15] * 4 and len(np.unique(memory, axis=0)) == 4


def test_hscpso_takes_exemplars_from_its_circles_only_and_from_worse_particles_too():
    memory = jnp.zeros((3, 100), bool).at[jnp.array([0, 1, 2]), jnp.array([0, 0, 1])].set(True)
    swarm = particles(scored([[2], [4], [1]], [1, 9, 99]), memory=memory)
    pull = jaxdsa.HSCPSO(3, acceleration=2).pull(swarm, halves(1))
    assert pull.ravel().tolist() == [2 + 4 + 2, 4 + 2 + 2, 1 + 1 + 2]


@pytest.mark.parametrize(
    "nit, before, after",
    [
        (0, (15, 20, 15), [14, 20, 16]),
        (24, (4, 20, 30), [4, 19, 30]),
        (24, (5, 9, 29), [4, 10, 30]),
        (1500, (15, 9, 15), [15, 9, 15]),
    ],
)
def test_hscpso_best_leaves_and_worst_joins_a_circle(nit, before, after):
    changed = jaxdsa.HSCPSO(3).socialise(
        circles(*before), jnp.array([1.0, 2, 3]), context(1, nit=nit)
    )
    assert changed.sum(axis=1).tolist() == after


@pytest.mark.parametrize(
    "schedule, share", [("linear", 0.49), ("exponential", 2 - 2**0.51), ("sigmoid", 1 / (1 + np.e))]
)
def test_hscpso_schedules(schedule, share):
    found = jaxdsa.HSCPSO(schedule=schedule).uniform_share(context(1, progress=0.51))
    assert found == pytest.approx(share, rel=1e-4)


@pytest.mark.parametrize("mutation, changed", [("vector", 3), ("coordinate", 1), ("none", 0)])
def test_hscpso_mutation_scales_chosen_particles_inside_the_box(mutation, changed):
    swarm = particles(scored(np.zeros((3, 3))), [[2] * 3, [200] * 3, [2] * 3])
    random = Scripted(uniform=[[[0.3], [0.0], [0.3]], 0.5, 0.25])
    moved = jaxdsa.HSCPSO(3, mutation=mutation).mutate(swarm, context(3, random)).positions
    assert (moved[:2] == swarm.positions[:2]).all()
    assert sorted(moved[2].tolist()) == [2] * (3 - changed) + [2.5] * changed


def test_dpo_teams_take_the_fittest_near_dolphins_that_pass():
    line = scored([[0], [1], [3], [7], [15], [90]], [9, 5, 4, 3, 2, 1])
    dpo, swarm = jaxdsa.DPO(6, team_size=2), Partners(line.points, line)
    assert dpo.form_teams(swarm, context(1, Scripted(uniform=[0.0])))[0].tolist() == [0, 4]
    only_two_pass = Scripted(uniform=[[0.85, 0.85, 0.95, 0.95]])
    assert dpo.form_teams(swarm, context(1, only_two_pass))[0].tolist() == [0, 2]


@pytest.mark.parametrize("rounds, heard", [(0, [1, 2, 3, 3]), (1, [2, 3, 3, 3]), (2, [3, 3, 3, 3])])
def test_dpo_news_travels_one_team_a_round(rounds, heard):
    teams = jnp.array([[0, 1], [1, 2], [2, 3], [3, 2]])
    team_best, heard_of = jaxdsa.DPO(4, rounds=rounds).exchange(teams, jnp.array([4.0, 3, 2, 1]))
    assert (team_best.tolist(), heard_of.tolist()) == ([1, 2, 3, 3], heard)


@pytest.mark.parametrize(
    "fitness, heavy, light", [([1, 3], 3, 1), ([-1, 1], 3, 1), ([0, 0], 2, 2), ([1, np.inf], 4, 0)]
)
def test_dpo_nuclei(fitness, heavy, light):
    found = nuclei(scored([[0], [4]], fitness), jnp.array([[0, 1]]))
    assert_allclose(np.ravel(found), [heavy, light], atol=1e-6)


@pytest.mark.parametrize(
    "other, leader, evaluated", [(-2.0, 0.4, False), (2.0, 1.2 + (1.2 - 1.8), True)]
)
def test_dpo_leaders_take_the_inner_nucleus_or_else_the_outer(other, leader, evaluated):
    bests, random = scored([[1.0], [other]]), Scripted([0.5], [0.0, 1 / np.e, 0.25, 0.5])
    after, (inner, moved) = drive(
        jaxdsa.DPO(2).loop(Partners(bests.points, bests), context(1, random))
    )
    assert (inner.mask.tolist(), moved.mask.tolist()) == ([True, False], [evaluated, True])
    assert_allclose(after.positions.ravel(), [leader, other + 1.5 * (1 - other)], rtol=1e-5)


def test_ga_keeps_the_best_of_parents_and_children():
    parents = scored(np.arange(1, 25).reshape(6, 4))
    after, (children,) = drive(
        jaxdsa.GA(6, crossover=1, mutation=0).loop(Generation(parents), context(4))
    )
    assert all(set(children.points[:, d]) <= set(parents.points[:, d].tolist()) for d in range(4))
    assert (np.ptp(np.diff(children.points), axis=1) > 0).any()
    everyone = np.append(parents.fitness, (children.points**2).sum(axis=1))
    assert after.bests.fitness.tolist() == sorted(everyone)[:6]


def test_abc_moves_one_coordinate_and_counts_failures():
    colony = Colony(scored([[2, 2], [4, 4]]), jnp.array([3, 3]))
    after, (tried,) = drive(
        jaxdsa.ABC(4).visit(colony, jnp.arange(2), context(2, Scripted([-0.5])))
    )
    assert np.sort(tried.points).tolist() == [[2, 3], [3, 4]]
    assert (after.bests.fitness.tolist(), after.failures.tolist()) == ([8, 25], [4, 0])


def test_abc_onlookers_and_scout():
    colony, abc = Colony(scored([[0], [3]], [0, 3]), jnp.array([10, 11])), jaxdsa.ABC(4)
    assert abc.roulette(colony, context(1, Scripted(uniform=[[[0.79], [0.81]]]))).tolist() == [0, 1]
    after, _ = drive(abc.scout(colony, context(1, Scripted(uniform=[0.75]))))
    assert (after.bests.points.tolist(), after.failures.tolist()) == ([[0], [50]], [10, 0])
    assert not drive(abc.scout(after, context(1)))[1][0].mask


def test_a_point_is_redrawn_in_its_box_or_evenly_round_itself_where_that_is_open():
    space = jaxdsa.Problem(sphere, [(0, 8), (None, None)], x0=[1.0, 0.0], spread=1.0).space
    where = dataclasses.replace(context(2, Scripted(uniform=[[[0.0], [0.75]]])), space=space)
    assert where.redraw(jnp.full((2, 2), 5.0)).tolist() == [[0, 4], [6, 5.5]]


def test_faure_points():
    assert_allclose(faure(4, 3) * 9, [[3, 3, 3], [6, 6, 6], [1, 4, 7], [4, 7, 1]])
    optimizer = jaxdsa.Optimizer([(0, 4)] * 2, jaxdsa.PSO(3, start="faure"))
    assert optimizer.ask().tolist() == [[2, 2], [1, 3], [3, 1]]


def test_the_paper_s_four_algorithms_start_from_the_same_points():
    starts = [
        jaxdsa.Optimizer([(-9, 9)] * 3, name, seed=4).ask() for name in ("dsa", "pso", "ga", "abc")
    ]
    assert all((start == starts[0]).all() for start in starts)


@pytest.mark.slow
def test_dpo_reports_the_three_minima_of_branin():
    branin, dpo = jaxdsa.functions.get("branin"), jaxdsa.DPO(50, start="faure")
    result = jaxdsa.minimize(branin, branin.bounds(2), algorithm=dpo, max_evals=5600, repeats=40)
    found = [
        sorted(round(float(x[0]) / np.pi) for x, _ in one) for one in result.optima(tolerance=1e-3)
    ]
    assert found.count([-1, 1, 3]) >= 36


class Shrinker(jaxdsa.Algorithm):
    rate: float = 0.5

    def init(self, start, context):
        return start

    def loop(self, swarm, context):
        return swarm.improved_by((yield swarm.points * self.rate))


@pytest.mark.parametrize("jit", [True, False])
def test_a_user_s_algorithm_plugs_in(jit):
    result = jaxdsa.minimize(sphere, [(-1, 1)] * 2, algorithm=Shrinker(4), max_evals=16, jit=jit)
    assert_allclose(result.history, result.history[0] / 4.0 ** np.arange(4), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["cma_es", "DifferentialEvolution"])
def test_evosax_algorithms_plug_in(strategy):
    result = jaxdsa.minimize(
        lambda x: sphere(x - 2), [(-5, 5)] * 4, algorithm=f"evosax:{strategy}", max_evals=3000
    )
    assert result.fun < 1e-4 and result.nfev == 3000
