"""`simulate`: a model under given controls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ocp.numerics.signals import passing_on_signals
from ocp.solution.following import follow
from ocp.solution.horizons import follow_for_ever
from ocp.solution.solution import Solution, check_tolerance
from ocp.solution.storage import Model, as_problem


@passing_on_signals
def simulate(
    problem: Model, controls: Mapping[str, Any] | Solution | None = None, *, tol: float = 1e-8
) -> Solution:
    """Integrate the model under given controls, which are kept within their ranges.

    Args:
        problem: The model. Its constraints are not enforced.
        controls: Some controls by name: numbers, formulas in t and the parameters, or lists with a
            value for each period of `every`. The others are off. Or a solution, whose policy is
            followed. Free parameters, initial values and a free final time take that solution's
            values, or else their first guess.
        tol: The relative tolerance, from 1e-11 to 0.1.

    Returns:
        A solution with the status "simulated", and no costates.

    Raises:
        ModelError: A name is not a control, a formula has a fault, or the solution has other
            controls than the model.
        SolveError: A state grows without limit, or a formula leaves its domain.

    Examples:
        >>> idle = ocp.simulate("education")
        >>> fading = ocp.simulate("education", {"alpha": "exp(-t/20)"})
        >>> fading.evaluate("final(A)") < idle.evaluate("final(A)")
        True
    """
    problem = as_problem(problem, "simulate")
    check_tolerance(tol)
    return (follow_for_ever if problem.tables.time.endless else follow)(problem, controls, tol)
