"""The checks of values that a search found, for which Pontryagin's principle gives no condition."""

from __future__ import annotations

import numpy as np

from ocp.solution.solution import TOLERANCES, Solution
from ocp.statements.searching import Trials
from ocp.verification.finding import Finding


def search_findings(solution: Solution, tol: float) -> tuple[dict[str, Finding], str]:
    """The findings, and the sentences that say what was checked."""
    trials, goals = Trials(solution.problem, tol), solution.problem.goals
    point = trials.point_of(solution.trajectory.inputs)
    run, fresh = trials.run(point, TOLERANCES[0])
    near = trials.neighbours(point) if len(point) else []
    size, claimed = abs(solution.objective) or 1.0, trials.sense * solution.objective
    missed, where = np.inf, str(trials.failure)
    if run is not None:
        t = (run.t[1:] + run.t[:-1]) / 2
        ours, theirs = solution.trajectory.states(t), run.trajectory.states(t)
        # In the mean, since the two may jump a moment apart.
        scale = np.abs(theirs).max(axis=0) * (run.end - run.start)
        gaps = np.diff(run.t) @ np.abs(ours - theirs) / np.where(scale > 0, scale, 1.0)
        missed, where = float(gaps.max()), run.form.equations.states[int(gaps.argmax())]
    names = [limit.name for limit in (*goals.path, *goals.ends)]
    found = {
        "dynamics": Finding(
            missed, float(np.sqrt(tol)), "a finer simulation misses the states", where
        ),
        "objective": Finding(
            abs(fresh.objective - claimed) / size,
            2 * tol,
            "a finer simulation misses the objective",
        ),
        "constraints": Finding(
            fresh.violation,
            2 * tol,
            "a constraint is broken",
            names[int(fresh.excesses.argmax())] if names else "",
        ),
    }
    note = "No costates are known across a rule or a threshold. A finer simulation was made"
    if not near:
        return found, f"{note}; nothing is free."
    best = min(near, key=lambda one: (one.violation > 0, one.objective))
    gain = max(claimed - best.objective, 0.0) / size * (best.violation <= 0)
    values = zip(trials.names, trials.inputs_at(best.point)[trials.free], strict=True)
    where = ", ".join(f"{name} = {value:.6g}" for name, value in values)
    found["neighbours"] = Finding(gain, 2 * tol, "nearby values are better", where)
    return (
        found,
        f"{note}, and the values were compared with {len(near)} nearby. "
        "Better ones may exist elsewhere.",
    )
