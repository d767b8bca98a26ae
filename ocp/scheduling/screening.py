"""Evaluate schedules by simulation: on coarse steps, and on fine ones where it could matter.

An *outcome* is (schedules, 1 + constraints): the objective and then each constraint's excess, all
relative to their sizes. The coarse error is estimated by halving the step on sample schedules. A
schedule is simulated again on fine steps only if, within that error, it could be feasible and best.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.numerics.batch import Array
from ocp.rewriting.trajectory import Trajectory
from ocp.scheduling.choices import RANK, Choices
from ocp.scheduling.stepping import MOST_STEPS, Stepper, can_step

_COARSE_ERROR = 1e-3  # the error allowed on coarse steps; few schedules are this close to call
_SAFETY = 5.0  # the factor on the error, which is measured only on a sample of schedules
_PROBES = 32


@dataclass(frozen=True, eq=False)
class Screen:
    """`margins` bound the coarse outcome's errors. `slack` is the relative excess allowed."""

    coarse: Stepper
    fine: Stepper
    margins: Array
    slack: float

    def judge(self, schedules: Array, to_beat: float = np.inf) -> tuple[Array, Array]:
        """By how much each schedule breaks its constraints in all, and its relative objective.

        They are exact for those that may be feasible and below `to_beat`.
        """
        found = self.coarse.outcome(self.coarse.run(schedules))
        best_case = found - self.margins
        close = (best_case[:, 0] < to_beat) & (best_case[:, 1:] <= self.slack).all(axis=1)
        if close.any():
            found[close] = self.fine.outcome(self.fine.run(schedules[close]))
        return self.summed(found)

    def summed(self, outcome: Array) -> tuple[Array, Array]:
        """The violation and the objective. Both are infinite where a simulation broke down."""
        sound = np.isfinite(outcome).all(axis=1)
        violation = np.maximum(outcome[:, 1:] - self.slack, 0).sum(axis=1)
        return np.where(sound, violation, np.inf), np.where(sound, outcome[:, 0], np.inf)


def screen_for(choices: Choices, reference: Trajectory, slack: float) -> Screen | None:
    """Halve the steps until they are fine enough on sample schedules; None if they never are."""
    if not can_step(choices.form):
        return None
    random = np.random.default_rng(0).integers(choices.counts, size=(_PROBES, len(choices)))
    ends = [0 * choices.counts, choices.counts - 1]
    probes = np.vstack([random, *ends, choices.roundings(reference)]).astype(RANK)
    halvings, stepper = 0, Stepper(choices, reference, 0)
    outcome, coarse = stepper.outcome(stepper.run(probes)), None
    while 2 * stepper.steps <= MOST_STEPS:
        finer = Stepper(choices, reference, halvings := halvings + 1)
        better = finer.outcome(finer.run(probes))
        errors = (np.abs(better - outcome) / np.maximum(np.abs(better), 1)).max(axis=0)
        if coarse is None and (errors <= _COARSE_ERROR).all():
            coarse = stepper, _SAFETY * errors
        # `finer` is then within `slack`.
        if coarse is not None and (errors <= _SAFETY * slack).all():
            return Screen(coarse[0], finer, coarse[1], slack)
        stepper, outcome = finer, better
    return None
