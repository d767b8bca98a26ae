"""The conditions of a sweep's solution that need its multipliers at each instant.

Where a limit binds or the path has a corner, the sweep's multipliers are right only on average
between its knots. Collocation, started from that solution, gives the ones to check it with.
"""

from __future__ import annotations

from ocp.errors import SolveError
from ocp.numerics.ode import IntegrationFailed
from ocp.optimality.sizes import sizes_of
from ocp.solution.solution import Solution
from ocp.solving import solve
from ocp.verification.finding import Finding
from ocp.verification.residuals import residuals

_OF_MULTIPLIERS = ("minimum", "stationarity", "multipliers", "legendre_clebsch")
_OF_COSTATES = ("adjoint", "transversality")  # at a corner, these hold its multipliers too


def with_pointwise_multipliers(
    solution: Solution, found: dict[str, Finding], tol: float
) -> tuple[dict[str, Finding], str]:
    """The findings, with those replaced if collocation stays at the same objective; and why."""
    form, cornered = solution.form, bool(solution.form.equations.kinks)
    names = [n for n in (*_OF_MULTIPLIERS, *_OF_COSTATES * cornered) if n in found]
    if all(found[name].passed for name in names):
        return found, ""
    try:
        polished = solve(solution.problem, tol=tol / 10, guess=solution)
        size = sizes_of(form, solution.trajectory).objective
        if abs(polished.objective - solution.objective) > 2 * tol * size:
            return found, ""
        theirs = residuals(polished, tol)
    except (SolveError, IntegrationFailed):
        return found, ""
    replaced = [name for name in names if not found[name].passed]
    merged = {n: theirs.get(n) if n in replaced else finding for n, finding in found.items()}
    return {name: finding for name, finding in merged.items() if finding is not None}, (
        f"The sweep's multipliers hold only on average, so {' and '.join(replaced)} had to be "
        "checked with those of collocation, which keeps the objective when it starts from here."
    )
