"""The fixed-point loop on one mesh: solve, update what the program had taken as given, and repeat.

A program holds some things fixed that depend on its own solution: its scaling, how far junctions
may move, and under delays the times round which it is linearised. Each is an `Update`. They are
listed outermost first, and one is asked only when all those inside it are at rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from ocp.direct.back_ends import Request, solve_program
from ocp.direct.run import Run
from ocp.direct.transcription.assembly import Iterate
from ocp.optimality.sizes import sizes_of

# The objective is scaled from the guess. If it turns out this much less sensitive to the controls,
# IPOPT has stopped too soon, and solves again.
_POOR_SCALE, _MOST_SCALINGS = 30, 4


class Update(Protocol):
    """Something that a program takes as given."""

    def begin(self, request: Request) -> Request:
        """Start afresh, and give the request with this part filled in."""

    def review(self, iterate: Iterate) -> Iterate | Request:
        """The iterate, which may not have converged, if this part is at rest; or the next solve."""


def settle(run: Run, request: Request, updates: Sequence[Update]) -> Iterate:
    """Solve until every update is at rest. The result may not have converged."""
    inner = 0  # the updates from this one on start afresh
    while True:
        for update in updates[inner:]:
            request = update.begin(request)
        iterate = solve_program(run, request)
        for level in reversed(range(len(updates))):
            outcome = updates[level].review(iterate)
            if isinstance(outcome, Iterate):
                iterate = outcome
            elif run.work.spent:
                iterate = replace(iterate, converged=False, status="the limit on the work")
            else:
                request, inner = outcome, level + 1
                break
        else:
            return iterate


@dataclass
class Scaling:
    """The sizes by which the program is scaled: those of the guess at first."""

    run: Run

    def begin(self, request: Request) -> Request:
        run = self.run
        measured = run.latest is not None and request.guess is run.latest.trajectory
        self._sizes = run.sizes if measured else sizes_of(request.form, request.guess)
        self._request, self._solves = request, 0
        return request._replace(sizes=self._sizes)

    def review(self, iterate: Iterate) -> Iterate | Request:
        if not iterate.converged:
            return iterate
        assumed, self._sizes = self._sizes, sizes_of(self._request.form, iterate.trajectory)
        self.run.sizes, self.run.latest = self._sizes, iterate
        self._solves += 1
        well_scaled = self._sizes.sensitivity > assumed.sensitivity / _POOR_SCALE
        if well_scaled or self._solves == _MOST_SCALINGS:
            return iterate
        return self._request._replace(
            mesh=iterate.mesh, guess=iterate.trajectory, sizes=self._sizes
        )
