"""The mesh loop of Betts (2010, chapter 4): solve, estimate the error, choose the next mesh.

This is the only such loop. A `Rule` chooses the next mesh, and may hand over to another rule:

    First --+--> Refinement                         controls that are smooth
            +--> Survey --> Arcs or Refinement      controls that may jump
            +--> Shares, or Handovers               linear controls that share a supply
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ocp.direct.adapting.estimate import Estimate, confirmed, estimate
from ocp.direct.back_ends import Request
from ocp.direct.delays.recentring import Recentring
from ocp.direct.delays.settling import DelayedJunctions
from ocp.direct.outcomes import Astray, Failure, MeshExhausted, NotConverged
from ocp.direct.run import Run
from ocp.direct.settling import Scaling, Update, settle
from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import Mesh
from ocp.model.events.switching import has_free_times
from ocp.numerics.batch import Array
from ocp.numerics.curve import chebyshev
from ocp.optimality.sizes import Sizes
from ocp.rewriting.trajectory import Trajectory

log = logging.getLogger("ocp")

# Of the objective. An iterate has fallen behind another optimum if it is worse by this much, beyond
# its errors. The gap to H's minimum may far overstate what a finer mesh gains, and so has a cap.
_BEHIND, _MOST_GAIN = 0.02, 0.1
_MEANINGLESS = 0.2  # the relative error, from the dynamics, of an objective that says nothing
_NEGATIVE = 0.05  # of its size: a compartment so far below 0 is what such an optimum lives on
_RUNAWAY = 2  # times its own size: the fall of such an objective from one mesh to the next


@dataclass(eq=False)
class Round:
    """A solve that converged on one mesh, with its errors. A `rough` one is never the answer."""

    run: Run
    iterate: Iterate
    sizes: Sizes
    errors: Estimate
    rough: bool
    rule: Rule | None = None  # that chose its mesh

    @property
    def mesh(self) -> Mesh:
        """The mesh, with any junctions where the solve put them."""
        return self.iterate.mesh

    @property
    def trajectory(self) -> Trajectory:
        """The curves."""
        return self.iterate.trajectory

    def confirm(self) -> None:
        """Raise the errors to those that an independent simulation finds."""
        self.errors = confirmed(self.run.form, self.iterate, self.sizes, self.errors, self.run.tol)


class Task(NamedTuple):
    """The next solve, and the rule that will judge it."""

    rule: Rule
    mesh: Mesh
    guess: Trajectory
    rough: bool = False


class Rule(ABC):
    """How to choose meshes. Its `updates` come before those that every solve has."""

    updates: tuple[Update, ...] = ()

    @abstractmethod
    def next(self, solved: Round) -> Task | None:
        """The next solve; None if this one is the answer. It may raise a `Failure`."""

    def recover(self, failure: Failure) -> Task | None:
        """What to do after a failure; None to make do with the last round."""
        raise failure

    def resumed(self, run: Run, otherwise: Task) -> Rule | None:
        """The rule for another run on its last mesh, if that holds more than a guess can show."""
        return None


def adapt(run: Run, task: Task | None, rounds: list[Round]) -> Round:
    """The round at which a rule stops, or a `Failure`. Each is added to `rounds` on the way."""
    updates = _updates(run)
    while task is not None:
        rule = task.rule
        try:
            request = Request(run.form, task.mesh, task.guess, task.rough)
            if not (iterate := settle(run, request, (*rule.updates, *updates))).converged:
                raise NotConverged(iterate)
            rounds.append(assessed(run, iterate, task.rough))
            rounds[-1].rule = rule
            if _is_astray(rounds, task.guess):
                raise Astray(iterate)
            task = rule.next(rounds[-1])
        except Failure as failure:
            if run.work.spent and not rounds:
                raise
            task = task if run.work.spent else rule.recover(failure)
        if task is not None and run.work.spent:
            raise MeshExhausted(rounds[-1].iterate, rounds[-1].errors)
    return rounds[-1]


def _is_astray(rounds: list[Round], guess: Trajectory) -> bool:
    """Whether the dynamics are far from met, and the objective or a state runs away below."""
    last = rounds[-1]
    if last.errors.residual.sum() < _MEANINGLESS:
        return False
    if len(rounds) == 1:
        lowest = (t.states.local(chebyshev(5)).min(axis=(0, 1)) for t in (guess, last.trajectory))
        turned = (next(lowest) >= 0) & (next(lowest) < -_NEGATIVE * last.sizes.states)
        return last.run.hasty and bool((turned & ~last.run.form.bolza.unit_sized).any())
    before = rounds[-2].iterate.objective
    return before - last.iterate.objective > _RUNAWAY * rounds[-2].sizes.objective


def _updates(run: Run) -> list[Update]:
    """Those that the form calls for, outermost first."""
    e = run.form.equations
    timed: list[Update] = [Recentring(run)] if e.delays and has_free_times(e) else []
    delayed: list[Update] = [DelayedJunctions(run.tol)] if e.delays else []
    return [*timed, *delayed, Scaling(run)]


def assessed(run: Run, iterate: Iterate, rough: bool) -> Round:
    """The round of an iterate that `run.sizes` has measured. Each is a line of the log."""
    errors = estimate(run.form, iterate, run.sizes, run.tol)
    run.error = errors.error
    doubt = _BEHIND + errors.residual.sum() + min(errors.gap.sum(), _MOST_GAIN)
    if iterate.objective - doubt * run.sizes.objective > run.to_beat:
        run.work.fell_behind()
    run.work.reached(max(errors.overall, errors.violation.max()))
    log.info(
        "  %5d intervals %4d iterations   objective %-16.10g error %.1e   %s",
        *(len(iterate.mesh.widths), iterate.iterations),
        *(run.form.bolza.sense * iterate.objective, errors.error),
        "IPOPT" if iterate.check is None else "Newton, to IPOPT's test",
    )
    return Round(run, iterate, run.sizes, errors, rough)


@dataclass
class Splitting(Rule):
    """Split interval k into `pieces`[k], until none is split or no `rounds` are left; `then` on."""

    pieces: Callable[[Round], Array]
    rounds: int
    then: Callable[[Round], Task | None] = lambda solved: None
    rough: bool = True

    def next(self, solved: Round) -> Task | None:
        if self.rounds and (pieces := self.pieces(solved)).max() > 1:
            rule = replace(self, rounds=self.rounds - 1)
            return Task(rule, solved.mesh.split(pieces), solved.trajectory, self.rough)
        return self.then(solved)
