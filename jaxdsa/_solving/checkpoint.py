"""A call's checkpoint, from which it goes on under the same or a later jaxdsa."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsa._core import driver
from jaxdsa._core.algorithm import Algorithm, Scored
from jaxdsa._core.driver import Setup
from jaxdsa._core.history import Run, with_entry
from jaxdsa._core.noise import keeps_members, reopened
from jaxdsa._core.run import each_swarm, outline_of_state
from jaxdsa._core.state import Limits, State
from jaxdsa._jax import programs
from jaxdsa._jax.devices import usual_promotion, working_precision
from jaxdsa._jax.random import Words
from jaxdsa._problem.objective import Gradients, Objective
from jaxdsa._problem.space import Space
from jaxdsa._problem.weighting import Weighting
from jaxdsa._solving.host.replay import answer_from
from jaxdsa._stages.sequence import entered, not_terminated, stage_setup, stages_after
from jaxdsa._stages.stage import Budget
from jaxdsa._storage.checkpoint import (
    Arrays,
    CheckpointFile,
    Evaluations,
    Saved,
    arrays_of,
    as_arrays,
    from_arrays,
)
from jaxdsa._storage.digests import changed_settings, digest
from jaxdsa._storage.fingerprints import Fingerprint
from jaxdsa._storage.identity import identity_of, is_same, why_unchecked
from jaxdsa._storage.migrations import Document
from jaxdsa.algorithms import AdaptiveDSA


def _space_digest(space: Space) -> str:
    region = space.lower, space.upper, space.start_lower, space.start_upper, space.x0, space.integer
    return digest([*region, *jax.tree.leaves((space.log, space.starts))])


def _weighting_digest(weighting: Weighting | None) -> str | None:
    if weighting is None:
        return None
    loss = weighting.loss
    arrays = jax.tree.leaves((loss, weighting.deviations, weighting.whitener, weighting.gaps))
    # A whitener's last digits differ between machines.
    return digest([loss.name, *map(np.float32, arrays)]) if arrays else None


def _describe_call(
    setup: Setup, objective: Objective, seed: Words, repeats: int, jit: bool
) -> dict[str, Any]:
    """Describe what must not change between calls. A key that is None may be absent from a file."""
    algorithm, space, traits = setup
    return {
        "algorithm": [algorithm.name, changed_settings(algorithm)],
        "number of variables": space.dim,
        "repeats": repeats,
        "jit": jit,
        "dtype": space.dtype.name,
        "direction": "maximize" if objective.maximize else "minimize",
        "maximize": objective.objectives and repr(objective.objectives.maximize),
        "number of constraints": len(objective.separate_constraints),
        "has_constraints": objective.has_constraints or None,
        "equality_tolerance": np.asarray(traits.equality_tolerance).tolist()
        if objective.may_have_equalities
        else None,
        "sigma, loss or missing data": _weighting_digest(objective.weighting),
        "Choice": [menu.described() for menu in objective.layout.menus] or None,
        "skip_infeasible": traits.skip_infeasible or None,
        "stochastic": "shared" if traits.shared_key else traits.keyed,
        "noisy": (traits.noisy and not traits.keyed) or None,
        "seed": np.asarray(seed).tolist(),
        "space": _space_digest(space),
    }


def _members(algorithm: Algorithm, swarm: object) -> Scored:
    return each_swarm(type(algorithm)._stored_members, algorithm, swarm)


def _answers(setup: Setup, journal: list[Evaluations]) -> list[driver.Answer]:
    return [answer_from(setup, b._replace(jacobian=None), b.points, None) for b in journal]


@usual_promotion()
def _completed(
    setup: Setup, states: State, members: Scored | None, journal: list[Evaluations]
) -> State:
    """Supply what the file lacked. Given `members`, a new swarm starts from their points."""

    def complete(state: State, members: Scored | None, answers: list[driver.Answer]) -> State:
        for answer in answers:
            state, _ = driver.absorb(setup.traits, state, answer)
        state = driver.completed(setup, state)
        return state if members is None else driver.with_new_swarm(setup, state, members)

    return jax.vmap(complete)(states, members, _answers(setup, journal))


@usual_promotion()
def _with_draws(setup: Setup, states: State, journal: list[Evaluations]) -> State:
    """Add to an appraisal the draws that an earlier format kept in the search's batches."""
    traits = setup.traits

    def add(state: State, answers: list[driver.Answer]) -> State:
        for answer in answers:
            swarm, violations = state.swarm, jnp.zeros_like(answer.values)
            if answer.constraints is not None:
                violations = answer.constraints.violation(jnp, traits.equality_tolerance)
            drawn = answer.known & (swarm.made < swarm.total)
            swarm = swarm.after(drawn, answer.values, violations, traits.batch_noise)
            state = driver.with_swarm(
                setup.algorithm, driver.absorb(traits, state, answer)[0], swarm
            )
        return state

    return jax.vmap(add)(states, _answers(setup, journal))


def _told(journal: tuple[Evaluations, ...]) -> list[Evaluations]:
    return [batch for batch in journal if batch.points is not None and batch.table[1].any()]


def _under(limits: Limits, run: Run) -> Run:
    each = jax.tree.map(lambda limit: np.full(len(run.states.nfev), limit), limits)
    return run._replace(states=dataclasses.replace(run.states, _limits=each))


class Checkpoint:
    """A file, with the call that may use it."""

    def __init__(
        self,
        file: CheckpointFile,
        setup: Setup,
        objective: Objective,
        budget: Budget,
        seed: Words,
        repeats: int,
        jit: bool,
    ) -> None:
        self._file, self._setup, self._budget = file, setup, budget
        self._objectives = objective.objectives
        self._call = _describe_call(setup, objective, seed, repeats, jit)
        self._fingerprint = Fingerprint(objective, jit)
        self._identity = identity_of(setup.algorithm)
        limits = budget.appraisal, *budget.search[1:5], budget.appraisal - budget.search.max_evals
        self._limits = repr(jax.tree.map(float, limits))
        takes_gradients = setup.algorithm._takes_gradients and not setup.traits.noisy
        self._gradients = takes_gradients and setup.traits.gradients is not Gradients.NONE

    def write(self, saved: Saved) -> None:
        algorithm, arrays = self._setup.algorithm, as_arrays(saved)
        arrays["probes"] = self._fingerprint.probed
        if saved.run is not None and keeps_members(algorithm, saved.run.states):
            dtype, swarm = self._setup.space.dtype, saved.run.states.swarm
            members = programs.call_on_cpu(dtype, _members, algorithm, swarm)
            arrays["members.points"], arrays["members.fitness"] = members
        header = {
            "call": self._call,
            "revision": algorithm.revision,
            "algorithm_identity": self._identity,
            "gradients": self._gradients,
            "scope": self._setup.traits.scope.name,
            "room": self._setup.traits.room,
            "objectives": self._objectives and (self._objectives.count, self._objectives.names),
            "limits": self._limits,
            "counts": None if saved.run is None else saved.run.states._counts,
            "objective": self._fingerprint.described(),
        }
        self._file.write(Document(header, arrays))

    def resume(self, stored: Document) -> Saved:
        """Give the run that the file holds, under the present call's limits."""
        header = stored.header
        call, space = header.get("call", {}), self._setup.space
        blank = dataclasses.replace(space, integer=space.whole() & False)
        if space.integer is None and call.get("space") == _space_digest(blank):
            # jaxdsa 0.1.0 kept a mask that marks nothing, and its default then had other arrays.
            call = call | {"space": self._call["space"]}
            if isinstance(self._setup.algorithm, AdaptiveDSA):
                header["revision"] = None
        for name, value in self._call.items():
            if (before := call.get(name)) != value:
                shown = name + " (bounds, x0, starts, spread or integrality)" * (name == "space")
                raise self._file.refusal(f"its {shown} differs: {before} there, {value} here")
        self._fingerprint.check(self._file, stored)
        self._check_algorithm(header)
        if self._objectives is not None and self._objectives.count is None:
            self._objectives.count, self._objectives.names = header["objectives"]
        with working_precision(self._setup.space.dtype):
            try:
                saved = self._read(stored)
            except LookupError as error:
                raise self._file.refusal(
                    f"its {error} does not fit this algorithm's state"
                ) from error
        if saved.run is None:
            return saved
        # The last look at the constraints, which gives a horizon, is left out if it cannot fit.
        most = self._budget.appraisal + (self._budget.search.horizon is not None)
        if (nfev := saved.run.states.nfev.max()) > most:
            raise self._file.refusal(
                f"it has made {nfev:,} evaluations, above max_evals less any kept for result.aux "
                "or a fit's errors"
            )
        if saved.termination is None or header.get("limits") == self._limits:
            return saved
        goes_on = saved.run.states.nfev < self._budget.search.max_evals
        status, final = saved.termination.status * ~goes_on, saved.termination.final & ~goes_on
        return saved._replace(
            run=saved.run._replace(states=reopened(saved.run.states, goes_on)),
            termination=saved.termination._replace(status=status, final=final),
        )

    def _check_algorithm(self, header: dict[str, Any]) -> None:
        algorithm, stored = self._setup.algorithm, header.get("algorithm_identity")
        if header["revision"] != algorithm.revision:  # its swarm begins anew
            return
        if (same := is_same(stored, self._identity)) is None:
            warnings.warn(
                f"In {self._file.path}, {algorithm.name} {why_unchecked(stored)}. If you have "
                "edited it since, choose another file.",
                stacklevel=2,
            )
        elif not same:
            raise self._file.refusal(
                f"the code of {algorithm.name} has changed. To go on from the stored best points "
                "with the new code, raise its `revision`"
            )

    def _read(self, stored: Document) -> Saved:
        (header, arrays), setup, limits = stored, self._setup, self._budget.search
        made_by = header["revision"], header.get("gradients", False), header.get("scope", "WHOLE")
        revised = made_by != (setup.algorithm.revision, self._gradients, setup.traits.scope.name)
        revised |= header.get("room", 1) != setup.traits.room
        inequalities, equalities = header.get("counts") or self._fingerprint.counts
        outline = outline_of_state(setup, limits, (inequalities, equalities))
        saved = from_arrays(arrays, outline, with_swarm=not revised)
        # A fit's journal holds residuals in the place of constraints. Only a replay can use those.
        is_replayed = saved.run is None or not revised
        if not (setup.traits.constrained or (setup.traits.fitting and is_replayed)):
            journal = tuple(batch._replace(constraints=None) for batch in saved.journal)
            saved = saved._replace(journal=journal)
        if saved.run is None:  # all algorithms and revisions start from the same points
            return saved
        run, members = _under(limits, saved.run), None
        if revised:
            members = Scored(arrays["members.points"], arrays["members.fitness"])
        # Another revision cannot replay the journal, so its values only count, and may be best.
        appraising = arrays_of("appraisal", arrays)
        told = _told(saved.journal) if revised and not appraising else []
        if revised or len(jax.tree.leaves(run.states)) < len(jax.tree.leaves(outline)):
            given = setup, run.states, members, told
            run = run._replace(states=programs.call_on_cpu(setup.space.dtype, _completed, *given))
        if told:
            run = with_entry(run._replace(loop=run.loop + 1))
        journal = () if revised or appraising else saved.journal
        appraisal = self._appraisal(appraising, run, _told(saved.journal)) if appraising else None
        return saved._replace(run=run, journal=journal, appraisal=appraisal)

    def _appraisal(self, arrays: Arrays, search: Run, earlier: list[Evaluations]) -> Saved:
        setup, budget, (stage,) = self._setup, self._budget, stages_after(self._setup, None)
        termination = not_terminated(setup, len(search.states.nfev))
        each = jax.eval_shape(entered, stage, setup, budget, search.states, termination)
        outline = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), each)
        saved = from_arrays(arrays, outline, with_swarm=True)
        assert saved.run is not None
        run = _under(Limits.of(setup.space.dtype, budget.appraisal), saved.run)
        if earlier:
            given = stage_setup(stage, setup), run.states, earlier
            run = run._replace(states=programs.call_on_cpu(setup.space.dtype, _with_draws, *given))
        return saved._replace(run=run)
