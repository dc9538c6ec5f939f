"""The reporter, which turns a run into its result."""

import dataclasses

import jax
import numpy as np

from jaxdsa._core.driver import Setup
from jaxdsa._core.history import trimmed
from jaxdsa._core.state import answer_of, with_answer
from jaxdsa._core.stopping import Status
from jaxdsa._jax.precision import usual_promotion
from jaxdsa._jax.random import Words
from jaxdsa._problem.layout import Layout
from jaxdsa._solving.result import Result
from jaxdsa._stages.findings import findings_of, warn_of_loose_equalities
from jaxdsa._stages.sequence import Outcome
from jaxdsa._types import Numbers, PyTree


@dataclasses.dataclass(frozen=True)
class Reporter:
    setup: Setup
    layout: Layout
    seed: Words
    maximize: bool
    single: bool
    """True if the result has no axis of repeats."""
    on_host: bool
    remembers: bool = False
    """True if no point is evaluated twice, so that an idle search has run out of new ones."""

    def __call__(
        self, outcome: Outcome, aux: PyTree = None, stale: Numbers = False, warns_at: int = 0
    ) -> Result:
        """Build the result.

        Its warnings go to the caller `warns_at` frames up, if that is above 0.
        """
        (algorithm, space, traits), (run, verdict) = self.setup, outcome
        status = verdict.status
        if self.remembers:
            status = np.where(status == Status.IDLE, np.int32(Status.EXHAUSTED), status)
        with usual_promotion():
            findings = findings_of(self.setup, run, stale)
        if warns_at:
            warn_of_loose_equalities(findings, traits.equality_tolerance, warns_at + 1)
        if traits.fitting:  # its residuals only travel as constraints
            answer = answer_of(run.states)._replace(violation=None)
            run = run._replace(states=with_answer(run.states, answer))
        verdict = verdict._replace(status=status, polished=None)
        parts = run.states, verdict, findings, trimmed(run.history, run.loop)
        state, verdict, findings, history = (
            jax.tree.map(lambda r: r[0, ...], parts) if self.single else parts
        )
        given = algorithm, space, self.seed, aux, self.maximize, self.on_host
        return Result(state, verdict, findings, self.layout, history, *given)
