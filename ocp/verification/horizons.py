"""The check that the optimum of a problem with no end has settled."""

from __future__ import annotations

import math

from ocp.errors import SolveError
from ocp.solution.solution import Solution
from ocp.solving import solve
from ocp.statements.endless import is_postponed, relative_change, solve_until, with_an_end
from ocp.verification.finding import Finding

_LONGER = 1.5  # than the horizon, and so another than the solve has tried


def horizon_findings(solution: Solution, tol: float) -> dict[str, Finding]:
    """A longer horizon has the same optimum, and no wave comes after the end."""
    ending, end = with_an_end(solution), solution.start + _LONGER * (solution.end - solution.start)
    try:
        longer = solve_until(solution.problem, end, solve, tol, ending)
        change, where = relative_change(ending, longer), f"until t = {end:.6g}"
    except SolveError as error:
        change, where = math.inf, str(error)
    postponed = "a wave comes after the horizon, and changes the objective or breaks a limit"
    return {
        "horizon": Finding(change, 2 * tol, "a longer horizon changes the optimum", where),
        "afterwards": Finding(float(is_postponed(ending, tol)), 0.0, postponed),
    }
