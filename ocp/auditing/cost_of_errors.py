"""What wrong equations cost: the policy that a sweep finds from them, against the optimum."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp.errors import Error
from ocp.formatting import rounded
from ocp.indirect.grid import NotConverged
from ocp.indirect.solver import obstacle
from ocp.indirect.sweep import sweep, sweep_claimed
from ocp.numerics.batch import Array, column
from ocp.optimality.sizes import control_sizes, sizes_of
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Points
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solving import solve
from ocp.symbolic.canonical import Canonical


@dataclass(frozen=True, repr=False)
class Cost:
    """`status` is "converged", "not converged" or "not measured"; `summary` says it in words.

    `claimed` is the model simulated under the policy of the claimed equations. `excess` is how much
    worse its objective is than that of `optimum`, and `relative` that as a share of the optimum.
    `benefit_lost` is `excess` as a share of what the optimum gains over no control.
    """

    status: str
    summary: str
    optimum: Solution | None = None
    claimed: Solution | None = None
    excess: float | None = None
    relative: float | None = None
    benefit_lost: float | None = None

    def __repr__(self) -> str:
        return self.summary


def cost_of(
    canonical: Canonical,
    adjoints: Mapping[str, ca.SX],
    laws: Mapping[str, ca.SX],
    tol: float,
    optimum: Solution | None,
) -> Cost:
    """Sweep with these adjoint equations and laws in place of the true ones."""
    problem = canonical.problem
    reason = obstacle(standard_form(problem), "sweep")
    if reason or canonical.path:
        reason = reason or "the problem has constraints along the path"
        return Cost("not measured", f"The cost is not measured, as no sweep applies: {reason}.")
    try:
        optimum = solve(problem, tol=tol) if optimum is None else optimum
    except Error as error:
        return Cost("not measured", f"The cost is not measured, for want of an optimum. {error}")
    law = _Law(canonical, laws)
    rates = [adjoints.get(x, canonical.adjoints[i]) for i, x in enumerate(problem.states)]
    try:
        found = sweep_claimed(
            standard_form(problem), tol, canonical.sense * law.in_core(column(rates)), law
        )
        claimed = simulate(problem, Solution(problem, found, "sweep", tol), tol=min(tol, 1e-8))
    except (NotConverged, Error) as failure:
        summary = f"A sweep on the claimed equations does not converge: {str(failure).rstrip('.')}."
        try:
            sweep(standard_form(problem), tol)
        except NotConverged:
            summary += " Nor does one on the right equations."
        return Cost("not converged", summary, optimum)
    cost = _compared(optimum, claimed, tol)
    if law.clipped:
        note = f" The claimed {', '.join(law.clipped)} was kept within the model's range."
        return replace(cost, summary=cost.summary + note)
    return cost


class _Law:
    """The claimed laws, and the minimiser of H for the other controls, as the sweep calls them."""

    def __init__(self, canonical: Canonical, laws: Mapping[str, ca.SX]) -> None:
        self.canonical, self.numbers, self.names = canonical, canonical.problem.numbers, list(laws)
        self.columns = [canonical.problem.equations.controls.index(name) for name in laws]
        self.claimed = canonical.core.batch(self.in_core(column(laws.values())))
        self.size = control_sizes(self.numbers, np.zeros(len(self.numbers.lower)))
        self.clipped: list[str] = []  # those that left their range at the last call

    def in_core(self, expr: ca.SX) -> ca.SX:
        """The sweep minimises, so its costates are those of a maximum with the sign changed."""
        canonical = self.canonical
        return ca.substitute(expr, canonical.lam, canonical.sense * canonical.core.lam)

    def __call__(self, points: Points) -> Array:
        lower, upper = self.numbers.lower, self.numbers.upper
        claimed, pinned = self.claimed(*points)[0], np.isin(np.arange(len(lower)), self.columns)
        low, high = (np.where(pinned, points.u, bound) for bound in (lower, upper))
        u = np.array(self.canonical.core.minimise(points, low, high, self.size))
        u[:, self.columns] = np.clip(claimed, lower[self.columns], upper[self.columns])
        outside = (u[:, self.columns] != claimed).any(axis=0)
        self.clipped = [name for name, left in zip(self.names, outside, strict=True) if left]
        return u


def _compared(optimum: Solution, claimed: Solution, tol: float) -> Cost:
    problem, sense = optimum.problem, optimum.form.bolza.sense
    excess = sense * (claimed.objective - optimum.objective)
    noise = 2 * tol * sizes_of(standard_form(problem), optimum.trajectory).objective
    relative = excess / abs(optimum.objective) if abs(optimum.objective) > noise else None
    lost = None
    with suppress(Error):
        benefit = sense * (simulate(problem).objective - optimum.objective)
        lost = excess / benefit if benefit > noise else None
    summary = (
        f"A sweep on the claimed equations gives a policy with objective {claimed.objective:.8g}, "
        f"against the optimum {optimum.objective:.8g}"
    )
    if abs(excess) <= noise:
        summary += ": the same within the tolerance, so at these values the mistakes cost nothing."
    elif excess < 0:
        summary += ", which is thus only a local one. Solve with several starts."
    else:
        by = f"{excess:.4g}" if relative is None else f"{rounded(100 * relative)}%"
        summary += f": worse by {by}."
        if lost is not None and lost > 1 + noise / benefit:
            summary += " That is worse than no control."
        elif lost is not None:
            summary += (
                f" That loses {rounded(100 * lost)}% of what optimal control gains over none."
            )
    return Cost("converged", summary, optimum, claimed, excess, relative, lost)
