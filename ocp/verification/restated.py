"""The check that a solution is the one whose restatement Pontryagin's principle was asked about."""

from __future__ import annotations

import numpy as np

from ocp.numerics.curve import times_in
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.controls import Restatement
from ocp.solution.restated import gain_if_steeper
from ocp.solution.solution import Solution
from ocp.verification.finding import Finding, largest

_LOOKS = np.array([0.1, 0.5, 0.9])  # in each interval


def restated_findings(rewrite: Restatement, solution: Solution, tol: float) -> dict[str, Finding]:
    """The gaps in the states, the controls and the objective, each read by its name."""
    theirs, problem = solution.restated, solution.problem
    assert theirs is not None
    t, names = (
        times_in(solution.trajectory.breaks, _LOOKS).ravel(),
        (*problem.states, *problem.controls),
    )
    sizes, ours, given = sizes_of(solution.form, solution.trajectory), solution.at(t), theirs.at(t)
    scale = np.append(sizes.states[: len(problem.states)], sizes.controls[: len(problem.controls)])
    gaps = np.transpose([np.abs(ours[name] - given[name]) for name in names]) / scale
    found = [largest(gaps, t, names)]
    found.append((abs(solution.objective - theirs.objective) / sizes.objective, "the objective"))
    value, where = max(found)
    what = "the solution differs from the one in the solver's controls"
    findings = {"restatement": Finding(value, float(np.sqrt(tol)), what, where)}
    if rewrite.rates:
        what = "a control would gain by changing faster, as its limit allows,"
        gain = gain_if_steeper(rewrite, theirs)
        findings["steepness"] = Finding(gain, 2 * tol, what, ", ".join(rewrite.rates))
    return findings
