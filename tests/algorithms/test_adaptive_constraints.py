"""Adaptive DSA with constraints, in float32: SQP, its quadratic program, and the Lagrangian."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import context, sphere

import jaxdsa
from jaxdsa._core.algorithm import Differentiated
from jaxdsa.algorithms._adaptive.evolution import Evolution
from jaxdsa.algorithms._adaptive.gaussian import Gaussian
from jaxdsa.algorithms._adaptive.newton import Phase
from jaxdsa.algorithms._adaptive.quadratic import constrained_step
from jaxdsa.algorithms._adaptive.search import Origin, Standing, Start

DIM = 10
RAMP = np.linspace(0, 0.3, DIM, dtype=np.float32)


def weights(x):
    return sphere(x - RAMP), -1.0, x.sum() - 1


def badly_scaled(x):
    return 1e6 * x.sum(), 1e-6 * (-0.5 - x[0]), sphere(x) - 9.25


def undefined_outside(x):
    level = sphere(x - 3) - 1
    return -jnp.sqrt(-level), level, 0.0


def kinked(x):
    return abs(x - 1).max(), sphere(x) - 2.5, 0.0


def terraced(x):
    return jnp.floor(100 * sphere(x - 1)), x.sum(), 0.0


PROBLEMS = {
    weights: ((0, 1), 0.028333, 500),
    badly_scaled: ((-5, 5), -9.5e6, 3000),
    undefined_outside: ((-10, 10), -1, 20_000),
    kinked: ((-5, 5), 0.5, 20_000),
    terraced: ((-5, 5), 1000, 20_000),
}


def part(index):
    def of(x, kind):
        branches = [lambda x, f=f: jnp.float32(f(x)[index]) for f in PROBLEMS]
        return jax.lax.switch(kind, branches, x)

    return of


@jax.jit
def solve(kind, box, max_evals):
    objective, inequality, equality = (lambda x, i=i: part(i)(x, kind) for i in range(3))
    options = {"constraints": inequality, "equalities": equality, "max_evals": max_evals}
    result = jaxdsa.minimize(objective, box, repeats=5, **options)
    return result.fun, result.violation


def solved(problem, max_evals):
    box = np.float32([PROBLEMS[problem][0]] * DIM)
    return solve(list(PROBLEMS).index(problem), box, max_evals)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_optimum_is_reached_and_is_feasible(problem):
    _, optimum, budget = PROBLEMS[problem]
    values, violations = solved(problem, budget)
    assert (violations == 0).all()
    np.testing.assert_allclose(values, optimum, rtol=1e-3 if problem is terraced else 1e-4)


def test_a_budget_too_short_to_converge_still_ends_on_a_curved_equality():
    assert (solved(badly_scaled, 200)[1] == 0).sum() >= 4


def test_a_problem_without_constraints_carries_none_of_their_state():
    problem = jaxdsa.Problem(sphere, [(-1, 1)] * 3)
    swarm = jax.eval_shape(lambda: jaxdsa.init(jaxdsa.AdaptiveDSA(), problem, 0)).swarm.lineup
    assert swarm.samplers[0].lagrangian is None and swarm.local.newton.restoring is None


def test_sigma_widens_on_a_terrace_and_not_because_the_feasible_samples_rank_last():
    @jax.jit
    def sigma_after(values, fitness):
        within = jaxdsa.AdaptiveDSA().with_settings(dataclasses.replace(context(2), inequalities=1))
        evolution = Evolution.begin(Origin(jnp.zeros(2), Start.RECORD), within)
        evolution = evolution._replace(gaussian=Gaussian.round(jnp.zeros(2), 0.1, 1, True))
        standing = Standing(None, rival=jnp.inf)
        proposal = evolution.propose(6, standing, within)
        levels = jnp.zeros((6, 1)), jnp.zeros((6, 0))
        measured = jaxdsa.Measured(proposal.points, fitness, values, *levels)
        seen = Differentiated(measured, jnp.column_stack(measured[2:]), None)
        return evolution.updated(proposal, seen, standing, within).gaussian.sigma

    rising, terrace = np.float32([0, 1, 2, 3, 4, 5]), np.float32([0, 0, 0, 0, 4, 5])
    usual = sigma_after(rising, rising)
    assert sigma_after(rising, rising[::-1]) == usual
    assert sigma_after(terrace, terrace) > 1.2 * usual


EQUAL = np.arange(8) >= 6
step_of = jax.jit(lambda *program: constrained_step(*program[:4], EQUAL, *program[4:]))


@pytest.mark.parametrize("seed", range(10))
def test_the_quadratic_program_agrees_with_slsqp(seed):
    random = np.random.default_rng(seed)
    factor, normals = np.eye(5) + 0.2 * random.normal(size=(5, 5)), random.normal(size=(8, 5))
    gradient, inside = 3 * random.normal(size=5), random.uniform(-0.5, 0.5, 5)
    normals[5] = normals[4]  # a repeated constraint
    levels = -normals @ inside - np.where(EQUAL, 0, random.uniform(size=8))
    hessian = np.linalg.inv(factor.T @ factor)
    expected = optimize.minimize(
        lambda p: gradient @ p + p @ hessian @ p / 2,
        inside,
        bounds=[(-1, 1)] * 5,
        constraints=[
            optimize.LinearConstraint(normals[:6], ub=-levels[:6]),
            optimize.LinearConstraint(normals[6:], -levels[6:], -levels[6:]),
        ],
        method="SLSQP",
        tol=1e-12,
    )
    whitened, multipliers = step_of(factor, gradient, normals, levels, -np.ones(5), np.ones(5))
    step = whitened @ factor
    np.testing.assert_allclose(step, expected.x, atol=1e-3)
    residual = gradient + hessian @ step + multipliers @ normals
    np.testing.assert_allclose(residual[abs(step) < 0.999], 0, atol=1e-2)
    assert (multipliers[:6] >= 0).all()


def test_contradictory_constraints_still_give_a_step_within_the_box():
    normals, levels = np.zeros((8, 5)), np.zeros(8)
    normals[6, 0], levels[6] = 1, -4  # it asks for a step of 4
    whitened, _ = step_of(np.eye(5), np.zeros(5), normals, levels, -np.ones(5), np.ones(5))
    np.testing.assert_allclose(whitened, [1, 0, 0, 0, 0], atol=1e-3)


def test_a_gradient_s_probes_leave_the_length_of_the_last_step_alone():
    """The model learns from that length, and with a wrong one it soon steps far astray."""
    lengths = {}

    def note(result):
        newton = result.swarm.lineup.local.newton
        if newton.is_in(Phase.PROBING):
            lengths.setdefault(int(newton.iterations), []).append(float(newton.line.best_length))

    scales = np.logspace(0, 4, 20)
    options = {"constraints": lambda x: 1 - x.sum(), "confirm": 1, "jit": False, "callback": note}
    jaxdsa.minimize(lambda x: scales @ x**2, [(-5, 5)] * 20, max_evals=400, **options)
    assert sum(len(found) > 1 for found in lengths.values()) > 10
    assert all(len(set(found)) == 1 for found in lengths.values())
