"""Adaptive DSA without constraints: each part does its job, and no place is favoured."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from scipy import stats
from support import scored, sphere

import jaxdsa
from jaxdsa.algorithms._adaptive import algorithm
from jaxdsa.algorithms._adaptive.differences import Differences
from jaxdsa.algorithms._adaptive.evolution import Evolution
from jaxdsa.algorithms._adaptive.gaussian import FullCovariance, Selection
from jaxdsa.algorithms._adaptive.hops import integer_neighbours
from jaxdsa.algorithms._adaptive.memory import Minima
from jaxdsa.algorithms._adaptive.models import Dense, Limited
from jaxdsa.algorithms._adaptive.schedule import Ending, Schedule
from jaxdsa.algorithms._adaptive.search import Origin, Proposal, Role, Start
from jaxdsa.algorithms._adaptive.sweep import Sweep, combined
from jaxdsa.algorithms._selection import ranks

DIM = 10
BOX = [(-5, 5)] * DIM
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0].astype(np.float32)
SCALES = np.float32(1000) ** np.linspace(0, 1, DIM, dtype=np.float32)
CENTRE = np.linspace(-3, 4, DIM, dtype=np.float32)


def context(dim, **options):
    return jaxdsa.AdaptiveDSA().with_settings(support.context(dim, **options))


def ellipsoid(z):
    return sphere(SCALES * (TURN @ z))


LANDSCAPES = {
    "sphere": sphere,
    "ellipsoid": ellipsoid,
    "terraces": lambda z: jnp.floor(ellipsoid(z)),
    "rastrigin": jaxdsa.functions.get("rastrigin"),
    "needle": lambda z: jnp.minimum(sphere(z) * 1e3, 1 + sphere(z + 1)),
    "two wells": lambda z: jnp.minimum(sphere(z), sphere(z - 0.9)),
}


def landscape(x, kind, centre):
    return jax.lax.switch(kind, list(LANDSCAPES.values()), x - centre)


def solve(name, centre=CENTRE, box=BOX, **options):
    args = np.int32(list(LANDSCAPES).index(name)), np.broadcast_to(np.float32(centre), DIM)
    return jaxdsa.minimize(landscape, box, args=args, repeats=20, **options)


@pytest.mark.optimized
def test_a_smooth_valley_takes_a_few_gradients_in_float32():
    """The evolution strategy alone needs about 4,000 evaluations."""
    assert np.median(solve("ellipsoid", target=1e-5, max_evals=7000).nfev) < 600


@pytest.mark.optimized
def test_the_covariance_learns_a_valley_that_has_no_gradient():
    assert solve("terraces", target=10, max_evals=7000).success.all()


@pytest.mark.optimized
def test_sweeps_solve_a_separable_rugged_function():
    assert solve("rastrigin", target=1e-5, max_evals=20_000).success.sum() >= 18


@pytest.mark.optimized
def test_no_pull_to_the_centre():
    centred, moved = (np.median(solve("sphere", at, target=1e-8).nfev) for at in (0.0, CENTRE))
    assert moved == pytest.approx(centred, rel=0.12)


@pytest.mark.optimized
def test_no_pull_to_the_origin():
    """The same problem twice, with the origin at its optimum and outside its box."""
    at_origin, away = (
        np.median(solve("rastrigin", at, [(at - 2, at + 8)] * DIM, target=1e-2).nfev)
        for at in (0.0, 4.0)
    )
    assert away == pytest.approx(at_origin, rel=0.2)


@pytest.mark.optimized
def test_an_optimum_on_the_walls_is_hit_exactly():
    result = solve("sphere", np.where(np.arange(DIM) < 5, 6, 1), max_evals=200)
    assert (np.asarray(result.x)[:, :5] == 5).all()
    np.testing.assert_allclose(result.fun, 5, atol=1e-4)


@pytest.mark.optimized
def test_restarts_remember_distinct_optima():
    found = solve("two wells").optima(radius=0.05, tolerance=1e-4)
    assert [len(optima) for optima in found] == [2] * 20


@pytest.mark.optimized
def test_a_nearly_optimal_x0_is_refined_though_its_basin_is_narrow():
    assert (solve("needle", x0=CENTRE + 0.005, max_evals=200).fun < 1e-6).all()


@pytest.mark.optimized
def test_a_wide_batch_runs_every_kind_of_search_at_once():
    wide = {"algorithm": jaxdsa.AdaptiveDSA(population=512), "max_evals": 100 * 512}
    # Only quasi-Newton searches are this quick, and only a sweep solves Rastrigin's.
    assert np.median(solve("sphere", target=1e-6, **wide).nit) < 15
    assert solve("rastrigin", target=1e-4, **wide).success.sum() >= 18
    assert solve("terraces", target=0, **wide).success.all()


def test_a_wide_swarm_is_linear_in_the_population():
    def numbers(population):
        algorithm, problem = jaxdsa.AdaptiveDSA(population), jaxdsa.Problem(sphere, BOX)
        state = jax.eval_shape(lambda: jaxdsa.init(algorithm, problem, 0))
        return sum(leaf.size for leaf in jax.tree.leaves(state.swarm))

    assert numbers(8192) < 8.5 * numbers(1024)


@pytest.mark.slow
def test_a_given_population_fills_every_batch():
    algorithm = jaxdsa.AdaptiveDSA(6, speed=0.3, acceleration=0.5, start="faure")
    optimizer, sizes = jaxdsa.Optimizer(BOX, algorithm=algorithm, max_evals=600), set()
    while not optimizer.done:
        candidates = optimizer.ask()
        sizes.add(len(candidates))
        optimizer.tell(((candidates - 1) ** 2).sum(axis=1))
    assert sizes == {6} and optimizer.result.fun < 1e-10


@pytest.mark.optimized
def test_2_000_parameters_are_solved_in_linear_memory():
    dim, scales = 2000, np.linspace(1, 3, 2000, dtype=np.float32)
    result = jaxdsa.minimize(
        lambda x: sphere(scales * (x - 1)), [(-5, 5)] * dim, max_evals=40 * dim
    )
    assert result.fun < 1e-2  # from about 70,000
    assert max(leaf.size for leaf in jax.tree.leaves(result.swarm)) < 32 * dim


@pytest.mark.slow
def test_the_diagonal_covariance_learns_uneven_scales():
    def terraces(x):
        return jnp.floor(100 * sphere(SCALES * (x - 1)))

    algorithm = jaxdsa.AdaptiveDSA(full_shape_limit=0)
    assert jaxdsa.minimize(terraces, BOX, algorithm=algorithm, max_evals=4000).fun == 0


@pytest.mark.slow
def test_the_recommendation_follows_a_moving_optimum_and_stays_on_a_still_one():
    algorithm = jaxdsa.AdaptiveDSA()

    def misses(speed, onset):
        def centre(time):
            return jnp.full(4, -2 + speed * jnp.maximum(time - onset, 0))

        def problem(time):
            return jaxdsa.Problem(lambda x, at: sphere(x - at), BOX[:4], args=(centre(time),))

        def loop(state, time):
            state = jaxdsa.step(algorithm, problem(time), state)
            return state, abs(state.recommended_x - centre(time)).max()

        first = jaxdsa.init(algorithm, problem(0.0), 0)
        return jax.lax.scan(loop, first, jnp.arange(1.0, 801))[1][-300:].max()

    still, moving, late = jax.vmap(misses)(jnp.array([0, 0.005, 0.005]), jnp.array([0.0, 0, 200]))
    assert still < 1e-4 and moving < 0.1 and late < 0.1


def test_differences_keep_their_order_beside_a_bound():
    where, x = context(3, bound=1), jnp.array([-1.0, 0.5, 1.0])
    differences = Differences.begin(1, jnp.array(True), where)
    for _ in range(2):
        probes = differences.probes(x, jnp.float32(1), 4, where)
        points = where.space.clip(x + probes.offsets)
        rises = ((points - x) * (points + x)).sum(axis=1)  # of the sphere, without cancellation
        differences = differences.updated(probes, points - x, rises[:, None], rises)
    assert differences.left(where) <= 0
    np.testing.assert_allclose(differences.jacobian()[:, 0], 2 * x, atol=1e-4)


@pytest.mark.parametrize("kind", [Dense, Limited])
def test_an_inverse_hessian_meets_the_secant_equation(kind):
    inverse = kind.identity(context(3))
    for move, change in ([1.0, 0, 2], [3.0, 1, -1]), ([0.0, 1, 1], [5.0, 0.5, 0.5]):
        inverse = inverse.updated(jnp.array(move), jnp.array(change))
        np.testing.assert_allclose(inverse.times(jnp.array(change)), move, atol=1e-4)


def test_the_covariance_s_update_for_many_draws_is_to_first_order_that_for_few():
    draws = np.float32(np.random.default_rng(0).normal(size=(8, 3)))
    gains, losses = np.float32([[0.7, 0.3, 0, 0, 0, 0, 0, 0], [0, 0, -0.1, -0.2, 0, 0, 0, 0]])

    def change(count):
        parts = draws[:count], draws[:count], gains[:count], losses[:count], gains @ draws
        selection = Selection(*parts, np.float32(2), np.float32(4))
        return FullCovariance(jnp.eye(3), jnp.zeros(3)).adapted(selection).factor - np.eye(3)

    few, many = change(4), change(8)
    assert abs(many - few).max() < 0.05 * abs(few).max()


def test_a_sweep_combines_the_best_leap_along_each_axis():
    sweep = Sweep.begin(Origin(jnp.zeros(3), Start.RECORD), context(3))
    axes, _ = sweep.propose(5, None, context(3)).draws
    assert axes.argmax(axis=1).tolist()[1:] == [1, 2, 0, 1] and not axes[0].any()
    batch = scored([[4, 4, 4], [4, 3, 4], [4, 4, 9], [1, 4, 4], [4, 2, 4]])
    assert combined(axes, batch).tolist() == [1, 2, 4]


ROLES = Role(0.08, True, True), Role(1, restarts=True), Role(0.4, is_local=True), Role(0.3)
DESCENT, GLOBAL, LOCAL, SWEEP = range(4)


@pytest.mark.parametrize(
    "outdone, returned, expected",
    [(False, False, DESCENT), (True, False, GLOBAL), (False, True, GLOBAL)],
)
def test_quasi_newton_restarts_lead_where_basins_are_many_and_have_no_trend(
    outdone, returned, expected
):
    where, schedule = context(2), Schedule.begin(ROLES, context(2))
    searches = [(DESCENT, True), *[(DESCENT, False)] * 5, (GLOBAL, outdone)]
    for kind, won in [*searches, (SWEEP, False), (LOCAL, False)]:
        schedule = schedule.after(
            Ending(*map(jnp.asarray, (kind, 100 if kind else 40, won, True, returned))), ROLES
        )
    assert schedule.next_role(ROLES, jnp.array(True), jnp.array(False), False, where) == expected


@pytest.mark.parametrize("kind", [SWEEP, LOCAL])
def test_a_refining_search_runs_once_for_each_record(kind):
    where = context(2)

    def after(schedule, kind, cost, won):
        return schedule.after(Ending(*map(jnp.asarray, (int(kind), cost, won, True, False))), ROLES)

    def following(schedule):
        return schedule.next_role(ROLES, jnp.array(True), jnp.array(False), False, where)

    schedule = Schedule.begin(ROLES, where)
    for other in set(range(4)) - {kind}:
        schedule = after(schedule, other, 1000, False)
    assert following(schedule) == kind
    schedule = after(schedule, kind, 1, False)
    assert following(schedule) != kind
    assert following(after(schedule, GLOBAL, 1000, True)) == kind


@pytest.mark.parametrize(
    ("turns", "exact", "changes", "waits"),
    [
        (0, False, {}, False),
        (1, False, {}, True),
        (0, True, {}, True),
        (0, False, {"max_evals": jnp.int32(3000)}, True),
        (0, False, {"inequalities": 1}, True),
    ],
)
def test_a_first_search_that_can_converge_waits_for_no_differences(turns, exact, changes, waits):
    where = dataclasses.replace(context(DIM), **{"max_evals": jnp.int32(20_000)} | changes)
    schedule = Schedule.begin(ROLES, where)._replace(turns=jnp.full(len(ROLES), turns))
    assert schedule.is_ahead(ROLES, GLOBAL, 1000, exact, where) == waits


@pytest.mark.parametrize(
    ("budget", "share", "looks"),
    [(5000, 0, False), (20_000, 0.1, True), (20_000, 0.3, False), (100_000, 0.3, True)],
)
def test_a_larger_budget_spares_a_larger_share_for_more_minima(budget, share, looks):
    where = dataclasses.replace(context(DIM), max_evals=jnp.int32(budget))
    assert Minima.begin(scored(np.eye(DIM))).has_room(jnp.float32(share * budget), where) == looks


@pytest.mark.parametrize(
    ("solve", "options", "samplers"),
    [
        (jaxdsa.minimize, {}, [Evolution, Sweep]),
        (jaxdsa.minimize, {"max_evals": 200, "gradient": False}, [Evolution, Sweep]),
        (jaxdsa.minimize, {"max_evals": 200}, []),
        (jaxdsa.minimize, {"confirm": 1}, []),
        (jaxdsa.least_squares, {}, [Sweep]),
        (jaxdsa.least_squares, {"integrality": [True, False]}, [Evolution, Sweep]),
    ],
)
def test_a_problem_gets_only_the_searches_that_it_can_use(solve, options, samplers):
    swarm = jax.eval_shape(lambda: solve(sphere, BOX[:2], **options).swarm)
    assert [type(one) for one in swarm.lineup.samplers] == samplers


class Needle(NamedTuple):
    """A search that knows where the needle is, and nothing else."""

    centre: jax.Array
    roles = (Role(1),)
    suits = classmethod(lambda cls, context: True)
    begin = classmethod(lambda cls, origin, context: cls(origin.centre))

    def recommended(self):
        return self.centre

    def propose(self, count, standing, context):
        return Proposal(jnp.full((count, 2), 0.25, self.centre.dtype), jnp.ones(count, bool))

    def updated(self, proposal, seen, standing, context):
        return self

    def is_over(self, count, moving):
        return jnp.array(True)


@pytest.mark.slow
@pytest.mark.parametrize("population", [7, 70])
def test_a_new_search_joins_either_scheduler_by_one_line(population, monkeypatch):
    class WithNeedle(jaxdsa.AdaptiveDSA):
        pass

    monkeypatch.setattr(algorithm, "SAMPLERS", (*algorithm.SAMPLERS, Needle))
    options = {"algorithm": WithNeedle(population), "jit": False}
    result = jaxdsa.minimize(lambda x: sphere(x - 2) - 99 * (x == 0.25).all(), BOX[:2], **options)
    assert result.x.tolist() == [0.25, 0.25]


def test_many_members_are_ranked_as_few_are():
    fitness = np.random.default_rng(0).integers(40, size=100).astype(np.float32)
    np.testing.assert_array_equal(ranks(jnp.array(fitness)), stats.rankdata(fitness, "ordinal") - 1)


def test_integer_neighbours_step_or_follow_differences_and_know_what_is_new():
    space = jaxdsa.Problem(sphere, [(0, 99)] * 5, integrality=[1, 1, 1, 1, 0]).space
    where = dataclasses.replace(context(5), space=space)
    optima = np.float32(np.arange(20, 60)[:, None] * [1, 1, 1, 1, 0.5])  # along a diagonal valley
    points, are_new = map(np.asarray, integer_neighbours(jnp.array(optima), where))
    moves = points - optima
    stepped = (moves[:, 4] == 0) & np.isin(abs(moves).sum(axis=1), [1, 2, 3])
    followed = np.ptp(points[:, :4], axis=1) == 0
    assert (stepped ^ followed).all() and stepped.any() and abs(moves[stepped]).max() == 1
    inside = followed & (points[:, 0] > 0)
    np.testing.assert_array_equal(points[inside, 4], points[inside, 0] / 2)
    known = followed & (points[:, 0] >= 20) & (points[:, 0] < 60)
    assert are_new.tolist() == (~known).tolist() and known.any() and (followed & ~known).any()
