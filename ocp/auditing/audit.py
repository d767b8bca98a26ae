"""`audit`: are the equations that were derived by hand right, and if not, why and at what cost?"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp import progress
from ocp.auditing.claimed_r0 import check_r0
from ocp.auditing.claims import Check, Claimed
from ocp.auditing.cost_of_errors import Cost, cost_of
from ocp.auditing.hints import FLIPPED, Hints
from ocp.errors import Error, check_count
from ocp.formulas.formula import Formula, FormulaError
from ocp.model.features import refuse_features
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.numerics.signals import passing_on_signals
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading
from ocp.rewriting.trajectory import Points
from ocp.solution.solution import Solution, check_tolerance
from ocp.solution.storage import Model, as_problem
from ocp.symbolic.canonical import Canonical
from ocp.symbolic.checking.equality import differs
from ocp.symbolic.checking.minimisers import Minimisers
from ocp.symbolic.checking.points import NOMINAL, random_points
from ocp.symbolic.derivation import Deriver
from ocp.symbolic.system import System

POINTS = 600


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Result):
    """A check of each claimed equation: the result of `audit`. The table has a row for each.

    Attributes:
        problem: The model, with its claims.
        adjoints: The checks of the adjoint equations, by state.
        controls: The checks of the control laws, by control.
        r0: The check of R0, or None if none is claimed.
        cost: What the wrong adjoint equations and laws do to the policy. None if there are none, or
            if it was not asked for.

    Examples:
        >>> problem = ocp.Problem(
        ...     time={"end": 5},
        ...     states={"I": 1},
        ...     controls={"u": [0, 1]},
        ...     dynamics={"I": "-u*I"},
        ...     objective={"minimize": "integral(I + u^2)"},
        ...     claims={"adjoints": {"I": "u*lambda_I"}},
        ... )
        >>> print(ocp.audit(problem, cost=False).adjoints["I"])
        wrong. The term -1 is missing.
    """

    problem: Problem
    adjoints: Named[Check]
    controls: Named[Check]
    r0: Check | None
    cost: Cost | None

    @property
    def checks(self) -> Named[Check]:
        """Every check, by a label such as "adjoint of S", "law of u" or "R0"."""
        return Named(
            [
                *((f"adjoint of {name}", check) for name, check in self.adjoints.items()),
                *((f"law of {name}", check) for name, check in self.controls.items()),
                *([] if self.r0 is None else [("R0", self.r0)]),
            ]
        )

    @property
    def passed(self) -> bool:
        """Whether something was checked, and every claim that applies is right."""
        return {check.status for check in self.checks.values()} - {"skipped"} == {"correct"}

    @property
    def summary(self) -> str:
        """The count of each verdict, as a sentence."""
        statuses = [check.status for check in self.checks.values()]
        kinds = ("wrong", "correct", "inconclusive", "skipped")
        counts = ", ".join(f"{statuses.count(kind)} {kind}" for kind in kinds if kind in statuses)
        return f"{len(statuses)} claim{'s' * (len(statuses) != 1)}: {counts}."

    def blocks(self) -> list[Block]:
        rows = []
        for label, check in self.checks.items():
            rows.append((label, check.status, check.hint))
            if check.correct is False and (right := self._right(check)):
                rows.append(("", "right:", right))
        blocks = [*heading(self.problem), Table(("Claim", "Verdict", ""), rows), self.summary]
        return blocks if self.cost is None else [*blocks, self.cost.summary]

    def _data(self) -> dict[str, Any]:
        cost = self.cost
        return {
            "passed": self.passed,
            "adjoints": {name: self._record(check) for name, check in self.adjoints.items()},
            "controls": {name: self._record(check) for name, check in self.controls.items()},
            "r0": self.r0 and self._record(self.r0),
            "cost": cost
            and {
                "status": cost.status,
                "summary": cost.summary,
                "optimum": cost.optimum and cost.optimum.objective,
                "objective": cost.claimed and cost.claimed.objective,
                "excess": cost.excess,
                "relative": cost.relative,
                "benefit_lost": cost.benefit_lost,
            },
        }

    def _table(self) -> Table:
        records = [{"claim": label} | self._record(check) for label, check in self.checks.items()]
        return Table(list(records[0]), [list(record.values()) for record in records])

    def _record(self, check: Check) -> dict[str, Any]:
        fields = ("correct", "status", "hint", "claimed")
        return {name: getattr(check, name) for name in fields} | {"right": self._right(check)}

    def _right(self, check: Check) -> str | None:
        if check is self.r0 and check.correct is False:
            from ocp.epidemic.reproduction.number import r0

            with suppress(Error):
                return r0(self.problem).formula
        return None if check.right is None else check.right.text


@passing_on_signals
def audit(problem: Model, *, seed: int = 0, cost: bool = True, tol: float = 1e-6) -> Audit:
    """Check the adjoint equations, the control laws and the R0 in the problem's `[claims]`.

    Each is compared with the model's own at random points, so any equal form passes.

    Args:
        problem: The model, with its claims.
        seed: The seed of the points.
        cost: Whether to run a sweep on wrong equations, to find what their policy loses.
        tol: The tolerance of that sweep.

    Returns:
        A check of each claim. A wrong claim raises nothing.

    Raises:
        ModelError: There are no claims; a claim has an unknown name; or the model has delays,
            impulses or levels.

    Examples:
        >>> problem = ocp.Problem(
        ...     time={"end": 5},
        ...     states={"I": 1},
        ...     controls={"u": [0, 1]},
        ...     dynamics={"I": "-u*I"},
        ...     objective={"minimize": "integral(I + u^2)"},
        ...     claims={"adjoints": {"I": "u*lambda_I - 1"}},
        ... )
        >>> ocp.audit(problem).summary
        '1 claim: 1 correct.'
    """
    return audit_with(None, as_problem(problem, "audit"), seed=seed, cost=cost, tol=tol)


def audit_with(
    optimum: Solution | None, problem: Problem, *, seed: int = 0, cost: bool = True, tol: float
) -> Audit:
    """As `audit`, for a caller who may have the optimum, which is then not sought again."""
    refuse_features(problem, "The audit", "delays", "impulses", "levels", "limits on change")
    check_tolerance(tol)
    check_count(seed, "seed", 0)
    claims = problem.tables.claims
    if claims is None or not (claims.adjoints or claims.controls or claims.r0):
        first = next(iter(problem.states))
        raise problem.origin.error(
            (),
            "there are no claims to audit. Add a table [claims.adjoints] with a line such as "
            f'{first} = "..." for d(lambda_{first})/dt, or [claims.controls], or r0 in [claims].',
        )
    adjoints, controls, r0, consequence = Named[Check](), Named[Check](), None, None
    with np.errstate(all="ignore"):
        auditor = _Auditor(problem, seed) if claims.adjoints or claims.controls else None
        if claims.r0 is not None:
            progress.report("Auditing R0")
            r0 = replace(check_r0(problem, claims.r0.formula, seed), claimed=str(claims.r0))
        if auditor is not None:
            adjoints, controls = Named(auditor.adjoints()), Named(auditor.controls())
            wrong = [
                {name: graphs[name] for name, check in checks.items() if check.correct is False}
                for checks, graphs in ((adjoints, auditor.rates), (controls, auditor.laws))
            ]
            if cost and any(wrong):
                progress.report("Sweeping on the claimed equations")
                consequence = cost_of(auditor.canonical, wrong[0], wrong[1], tol, optimum)
    return Audit(problem, adjoints, controls, r0, consequence)


class _Auditor:
    """Verdicts come from CasADi's graph alone. SymPy, where it can, adds the words."""

    def __init__(self, problem: Problem, seed: int) -> None:
        assert problem.tables.claims is not None
        self.problem, self.claims, self.seed = problem, problem.tables.claims, seed
        self.canonical = Canonical(problem)
        self.reader = Claimed(problem, self.canonical.scope)
        self.rates, self.laws = (
            {name: self.reader.graph(entry.formula, key, name) for name, entry in table.items()}
            for key, table in (
                ("adjoints", self.claims.adjoints),
                ("controls", self.claims.controls),
            )
        )
        self.points, self.family = random_points(self.canonical, POINTS, seed)

    @cached_property
    def deriver(self) -> Deriver:
        return Deriver(System(self.canonical))

    @cached_property
    def hints(self) -> Hints:
        return Hints(self.deriver.system, self.points, self.family)

    def adjoints(self) -> Iterator[tuple[str, Check]]:
        for i, state in enumerate(self.problem.states):
            if state in self.rates:
                yield state, self._adjoint(i, state, self.claims.adjoints[state].formula)

    def controls(self) -> Iterator[tuple[str, Check]]:
        for i, control in enumerate(self.problem.controls):
            if control in self.laws:
                progress.report(f"Auditing the law of {control}")
                yield control, self._law(i, control, self.claims.controls[control].formula)

    def _adjoint(self, i: int, state: str, formula: Formula) -> Check:
        claim, truth = self.rates[state], self.canonical.adjoints
        points = self._where_defined(claim)
        failing = differs(self.canonical.arguments, points, claim, truth[i])
        hint, right = self._mistaken_for(i, claim, points) if failing.any() else "", None
        with suppress(Error, FormulaError):
            right = self.deriver.adjoint(i, state)
            if failing.any() and not hint:
                hint = self.hints.adjoint(state, self.reader.written(formula), right.right, failing)
        if failing.any() and not hint:
            values = self.canonical.batch(claim, truth[i])(*points.take(failing))
            hint = _at_a_point(*(v[0, 0] for v in values))
        if failing.any() and not failing[self.family == NOMINAL].any():
            hint += " It holds only at the file's values of the parameters."
        return Check("wrong" if failing.any() else "correct", hint, str(formula), right)

    def _where_defined(self, claim: ca.SX) -> Points:
        """The points, moved off the controls' bounds where the claim meets 0/0 there."""
        canonical, points = self.canonical, self.points
        value, lower, upper = canonical.batch(claim, canonical.lower, canonical.upper)(*points)
        inward = (points.u <= lower).astype(float) - (points.u >= upper)
        step = 1e-3 * inward * np.minimum(upper - lower, 1)
        return points._replace(u=np.where(np.isfinite(value), points.u, points.u + step))

    def _mistaken_for(self, i: int, claim: ca.SX, points: Points) -> str:
        """Whether the claim is an adjoint equation, but of another state or with the other sign."""
        canonical, states = self.canonical, self.problem.equations.states
        value, truths = canonical.batch(claim, canonical.adjoints)(*points)
        for j in sorted(range(len(states)), key=lambda j: j != i):
            for sign in (1, -1):
                near: Array = np.isclose(sign * value[:, 0], truths[:, j], rtol=1e-6, atol=0)
                if near.mean() < 0.5 or not truths[:, j].any():
                    continue
                if not differs(
                    canonical.arguments, points, sign * claim, canonical.adjoints[j]
                ).any():
                    if j == i:
                        return FLIPPED
                    swapped = self._holds_of(states[j], i) and sign > 0
                    return (
                        f"It is the equation of another state, {states[j]}"
                        f"{', with the sign flipped' * (sign < 0)}"
                        f"{': the two are swapped' * swapped}."
                    )
        return ""

    def _holds_of(self, claimed_for: str, i: int) -> bool:
        claim, canonical = self.rates.get(claimed_for), self.canonical
        return claim is not None and not (
            differs(canonical.arguments, self.points, claim, canonical.adjoints[i]).any()
        )

    def _law(self, i: int, control: str, formula: Formula) -> Check:
        claim, canonical, numbers = self.laws[control], self.canonical, self.problem.numbers
        if numbers.held[i]:
            reason = f"{control} is held over periods, so it has no law at each instant."
            return Check("skipped", reason, str(formula))
        if not numbers.movable[i]:
            if not differs(canonical.arguments, self.points, claim, canonical.lower[i]).any():
                return Check("correct", "", str(formula))
            return Check("skipped", f"{control} is held constant, so it has no law.", str(formula))
        minimisers = Minimisers(canonical, i, self.points, self.family, self.seed)
        status, right = minimisers.verdict(claim), None
        hint = {
            "vacuous": f"It also holds of values of {control} that are not optimal.",
            "inconclusive": f"The Hamiltonian has no clear optimum in {control} at random points.",
        }.get(status, "")
        if status == "correct" and minimisers.convex and minimisers.concave:
            shape = "convex" if canonical.sense > 0 else "concave"
            hint = (
                f"Checked where the Hamiltonian is {shape} in {control}; it is not so everywhere."
            )
        with suppress(Error, FormulaError):
            law = self.deriver.law_of(control)
            self.deriver.slope(control, law)  # which proves it
            right = self.deriver.law(control, law)
            if status == "wrong":
                hint = self.hints.law(control, self.reader.written(formula), law, minimisers)
        if status == "wrong" and not hint:
            points = minimisers.points_for(claim)
            points = points.take(minimisers.misses(claim, points))
            hint = _at_a_point(minimisers.values(claim, points)[0], points.u[0, i])
        return Check("wrong" if status == "vacuous" else status, hint, str(formula), right)


def _at_a_point(claimed: float, true: float) -> str:
    return f"At one random point it gives {claimed:.10g}, and the right value is {true:.10g}."
