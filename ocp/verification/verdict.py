"""`verify`: does Pontryagin's principle agree with a solution?"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp import progress
from ocp.errors import ModelError, SolveError
from ocp.indirect.solver import obstacle, obstacle_on
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.ode import IntegrationFailed
from ocp.numerics.signals import passing_on_signals
from ocp.optimality.sizes import sizes_of
from ocp.results.blocks import Block, Table
from ocp.results.result import Result
from ocp.rewriting.controls import restatement
from ocp.solution.admissibility import check_admissible
from ocp.solution.notes import SEARCH
from ocp.solution.solution import DEFAULT_TOL, Solution, check_tolerance, in_stated_terms
from ocp.solution.storage import Model, opened
from ocp.solving import by_indirect, solve
from ocp.statements.endless import with_an_end
from ocp.verification.agreement import gaps
from ocp.verification.finding import Finding
from ocp.verification.horizons import horizon_findings
from ocp.verification.pointwise import with_pointwise_multipliers
from ocp.verification.residuals import residuals
from ocp.verification.restated import restated_findings
from ocp.verification.schedules import schedule_findings
from ocp.verification.searches import search_findings
from ocp.verification.second_opinion import (
    SecondOpinion,
    ask,
    is_beaten_by_a_simple_policy,
    opinion_of,
)

_METHODS = {"sweep": "A forward-backward sweep", "bvp": "The boundary-value solver"}
_ANOTHER_VALLEY = 1e-2  # of the objective: a cold sweep that is so much worse says nothing
_OF_THE_POLICY = ("dynamics", "growth", "objective", "open_loop", "constraints", "held")
_STARTS = {"cold": "from a cold start", "direct": "started from the direct solution"}


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Result):
    """Whether Pontryagin's principle agrees with a solution: the result of `verify`.

    The table has a row for each gap and each residual, with its limit.

    Attributes:
        verdict: "agree", "conditions hold", "disagree" or "inconclusive".
        reason: Why, in words.
        solution: The solution that was checked.
        indirect: The indirect solution, or None if none was found.
        gaps: The relative distances between the two.
        second_opinion: What a second method found from a cold start. None if a control has levels.
        better: A feasible policy with a better objective, to use as a guess; or None.
        residuals: By how much each of Pontryagin's conditions is missed along `solution` itself.
        gap_limits: The most that each gap may be.
        residual_limits: The most that each residual may be.

    Examples:
        >>> check = ocp.verify("education")
        >>> check.passed, check.gaps["objective"] <= check.gap_limits["objective"]
        (True, True)
    """

    verdict: str
    reason: str
    solution: Solution
    indirect: Solution | None
    gaps: Named[float]
    residuals: Named[float]
    gap_limits: Named[float]
    residual_limits: Named[float]
    second_opinion: SecondOpinion | None = None
    better: Solution | None = None

    @property
    def passed(self) -> bool:
        """Whether the verdict is "agree" or "conditions hold"."""
        return self.verdict in ("agree", "conditions hold")

    @property
    def other(self) -> Solution | None:
        """The solution to show beside the checked one. Internal."""
        second = self.second_opinion.solution if self.second_opinion else None
        return next((one for one in (self.better, self.indirect, second) if one is not None), None)

    @property
    def problem(self) -> Problem:
        """The problem of the solution that was checked."""
        return self.solution.problem

    @property
    def objective(self) -> float:
        """The objective of the solution that was checked."""
        return self.solution.objective

    def to_dict(self, at: Any = None) -> dict[str, Any]:
        """Give what the command prints with `--json`.

        Args:
            at: The times of the curves. By default the solution's `t`.

        Returns:
            The check, and the solution's own `to_dict(at)`.

        Raises:
            ModelError: A time is outside the horizon.
        """
        return super().to_dict() | self.solution.to_dict(at)

    def _data(self) -> dict[str, Any]:
        other = self.indirect
        return self._fields("verdict", "reason", "gaps", "residuals") | {
            "indirect": other
            and {"method": other.method, "start": other.began, "objective": other.objective},
            "second_opinion": self.second_opinion and self.second_opinion.to_dict(),
            "better": None if self.better is None else self.better.to_dict(),
            "limits": {"gaps": self.gap_limits, "residuals": self.residual_limits},
        }

    def _table(self) -> Table:
        rows = [("gap", n, v, self.gap_limits[n]) for n, v in self.gaps.items()]
        rows += [("residual", n, v, self.residual_limits[n]) for n, v in self.residuals.items()]
        return Table(("kind", "name", "value", "limit"), rows)

    def blocks(self, at: Any = None) -> list[Block]:
        verdict = f"Verdict: {self.verdict}\n{self.reason}"
        return [*self.solution.blocks(() if at is None else at), *self.measures(), verdict]

    def measures(self) -> list[Table]:
        """The gaps and the residuals against their limits. Internal."""

        def table(first: str, values: Named[float], limits: Named[float]) -> Table:
            rows = [
                (name, f"{v:.1e}", f"{limits[name]:.0e}", "ok" if v <= limits[name] else "FAILS")
                for name, v in values.items()
            ]
            return Table((first, "relative", "limit", ""), rows)

        method = self.indirect.method if self.indirect else ""
        return [
            table(f"Gap to the {method}", self.gaps, self.gap_limits),
            table("Condition", self.residuals, self.residual_limits),
            *self._opinion_table(),
        ]

    def _opinion_table(self) -> list[Table]:
        opinion = self.second_opinion
        if opinion is None or opinion.objective is None:
            return []
        if self.indirect is not None and opinion.objective == self.indirect.objective:
            return []  # the gaps show it
        outcome = "same" if opinion.agrees else "differs" if self.better is None else "BETTER"
        row = f"{opinion.objective:.8g}", f"{opinion.gap:.1e}", f"{opinion.limit:.0e}", outcome
        return [
            Table(("Second opinion", "objective", "gap", "limit", ""), [(opinion.method, *row)])
        ]


@passing_on_signals
def verify(
    solution: Model, tol: float | None = None, *, second_opinion: bool = True
) -> Verification:
    """Check a solution against the optimality system derived from its model.

    Pontryagin's conditions are necessary, not sufficient: a better optimum may exist elsewhere.

    Args:
        solution: The result of `solve`; or a model, which is solved first.
        tol: The tolerance from which the limits follow. By default the solution's own.
        second_opinion: Whether to solve again by a second method, where the indirect ones of
            `agree` do not apply or do not start cold.

    Returns:
        The verdict and its evidence. A check that fails is a verdict, and raises nothing.

    Raises:
        ModelError: It is a simulation, and so has no costates; or `tol` is out of range.
        SolveError: It is a model, and no optimum was found.

    Examples:
        >>> ocp.verify(ocp.solve("education")).verdict
        'agree'
    """
    solution = opened(solution, "verify")
    if isinstance(solution, Problem):
        solution = solve(solution, tol=DEFAULT_TOL if tol is None else tol)
    if solution.trajectory.costates is None and solution.method != SEARCH:
        raise ModelError("There are no costates to verify. Give the result of solve, or a problem.")
    tol = solution.tol if tol is None else tol
    check_tolerance(tol)
    if solution.problem.tables.time.endless:
        check = verify(with_an_end(solution), tol, second_opinion=second_opinion)
        return _also(replace(check, solution=solution), horizon_findings(solution, tol))
    if solution.method == SEARCH:
        return _of_search(solution, tol)
    if solution.added_rows:
        return _with_added_rows(solution, tol)
    if solution.restated:
        check = verify(solution.restated, tol, second_opinion=second_opinion)
        return _through_restatement(solution, check, tol)
    with np.errstate(all="ignore"):
        indirect, found, note = _compare(solution, tol)
        progress.report("Checking Pontryagin's conditions")
        conditions, trouble = _conditions(solution, tol)
        if solution.method == "sweep" and indirect is None and not trouble:
            conditions, said = with_pointwise_multipliers(solution, conditions, tol)
            note = f"{note} {said}".strip()
        if solution.form.numbers.levelled and not trouble:
            on_levels, note = schedule_findings(solution, tol)
            conditions = on_levels | conditions
        opinion, better = None, _if_better(indirect, solution, tol)
        if indirect is not None and _suffices(indirect, solution, found, tol):
            opinion = opinion_of(indirect, solution, tol)
        elif second_opinion and not solution.form.numbers.levelled:
            opinion, beaten_by, said = ask(solution, tol)
            better, note = better if beaten_by is None else beaten_by, f"{note} {said}".strip()
    failures = [str(f) for f in (*found.values(), *conditions.values()) if not f.passed]
    if failures:
        verdict, reason = "disagree", f"{note} Failed: {'. Also, '.join(failures[:3])}."
    elif better is not None:
        verdict, reason = "disagree", note
    elif trouble:
        verdict, reason = "inconclusive", f"{note} {trouble}"
    elif indirect is not None:
        verdict, reason = "agree", note
    else:
        verdict = "conditions hold"
        reason = f"{note} Pontryagin's conditions, integrated afresh, hold along the solution."
    return Verification(
        verdict,
        reason.strip(),
        solution,
        indirect,
        Named((name, f.value) for name, f in found.items()),
        Named((name, f.value) for name, f in conditions.items()),
        Named((name, f.limit) for name, f in found.items()),
        Named((name, f.limit) for name, f in conditions.items()),
        opinion,
        better,
    )


def _with_added_rows(solution: Solution, tol: float) -> Verification:
    """Only what does not rest on the multipliers of constraints that the model lacks."""
    with np.errstate(all="ignore"):
        conditions, trouble = _conditions(solution, tol)
    conditions = {name: found for name, found in conditions.items() if name in _OF_THE_POLICY}
    failures = [str(found) for found in conditions.values() if not found.passed]
    checked = trouble or "The states, the objective and the model's own limits match a simulation."
    reason = (
        f"{f'Failed: {failures[0]}.' if failures else checked} The program had added constraints, "
        "which the model lacks. So the adjoint equations and the minimum of the Hamiltonian cannot "
        "be judged, and no second method can solve the same problem."
    )
    values = Named((name, found.value) for name, found in conditions.items())
    limits = Named((name, found.limit) for name, found in conditions.items())
    verdict = "disagree" if failures else "inconclusive"
    return Verification(verdict, reason, solution, None, Named(), values, Named(), limits)


def _if_better(other: Solution | None, solution: Solution, tol: float) -> Solution | None:
    """The indirect solution, if its objective is better by more than the two can differ."""
    if other is None:
        return None
    lead = solution.form.bolza.sense * (solution.objective - other.objective)
    return other if lead > 2 * tol * sizes_of(solution.form, other.trajectory).objective else None


def _suffices(
    indirect: Solution, solution: Solution, found: dict[str, Finding], tol: float
) -> bool:
    """Whether the indirect solution is a second opinion already.

    It must be another method, started cold. Both methods may still lie in one poor valley, which a
    simple policy often shows.
    """
    if indirect.began != "cold" or solution.method == "sweep" or not found["objective"].passed:
        return False
    return not is_beaten_by_a_simple_policy(solution, tol)


def _of_search(solution: Solution, tol: float) -> Verification:
    found, note = search_findings(solution, tol)
    failures = ". Also, ".join(str(finding) for finding in found.values() if not finding.passed)
    return Verification(
        "disagree" if failures else "conditions hold",
        note + f" Failed: {failures}." * bool(failures),
        solution,
        None,
        Named(),
        Named((name, finding.value) for name, finding in found.items()),
        Named(),
        Named((name, finding.limit) for name, finding in found.items()),
    )


def _through_restatement(solution: Solution, check: Verification, tol: float) -> Verification:
    """The check of the optimum in the solver's controls, if the solution is that optimum."""
    rewrite = restatement(solution.problem)
    assert rewrite is not None
    indirect, better = (
        one and in_stated_terms(rewrite, one) for one in (check.indirect, check.better)
    )
    check = replace(check, solution=solution, indirect=indirect, better=better)
    if (opinion := check.second_opinion) and opinion.solution is not None:
        stated = replace(opinion, solution=in_stated_terms(rewrite, opinion.solution))
        check = replace(check, second_opinion=stated)
    return _also(check, restated_findings(rewrite, solution, tol))


def _also(check: Verification, found: dict[str, Finding]) -> Verification:
    """The check with further findings."""
    failures = ". Also, ".join(str(finding) for finding in found.values() if not finding.passed)
    return replace(
        check,
        verdict="disagree" if failures else check.verdict,
        reason=f"Failed: {failures}." if failures and check.passed else check.reason,
        residuals=Named({**check.residuals, **{name: f.value for name, f in found.items()}}),
        residual_limits=Named({**check.residual_limits, **{n: f.limit for n, f in found.items()}}),
    )


def _conditions(solution: Solution, tol: float) -> tuple[dict[str, Finding], str]:
    """The residuals, or why they cannot be trusted."""
    try:
        check_admissible(solution)
        return residuals(solution, tol), ""
    except SolveError as error:
        return {}, str(error)
    except IntegrationFailed as failure:
        time = solution.trajectory.breaks[failure.interval]
        return {}, f"The conditions could not be checked: CVODES broke down after t = {time:.6g}."


def _compare(solution: Solution, tol: float) -> tuple[Solution | None, dict[str, Finding], str]:
    """An indirect solution, its gaps, and a sentence on how it was found or why none was."""
    form = solution.form
    if form.numbers.levelled:
        return None, {}, "No indirect solve applies: a control has levels."
    if obstacle(form, "bvp") or obstacle_on(form, solution.trajectory):
        return None, {}, ""
    notes: list[str] = []
    result: tuple[Solution | None, dict[str, Finding]] = None, {}
    for method, began in (("sweep", "cold"), ("bvp", "direct")):
        if obstacle(form, method):
            continue
        try:
            guess = solution.trajectory if began == "direct" else None
            indirect = by_indirect(
                solution.form, solution.trajectory.pools, method, tol, guess, began
            )
        except SolveError as error:
            notes.append(str(error))
            continue
        found, who = gaps(solution, indirect, tol), f"{_METHODS[method]}, {_STARTS[began]},"
        if all(finding.passed for finding in found.values()):
            return indirect, found, " ".join([*notes, f"{who} finds the same optimum."])
        if _if_better(indirect, solution, tol) is not None:
            remedy = "If this is a local optimum, several starts may find the better one."
            return indirect, found, " ".join([*notes, f"{who} finds a better objective. {remedy}"])
        # The sweep may only have reached a worse local optimum, which is nothing against this one.
        notes.append(f"{who} finds another extremal, with objective {indirect.objective:.10g}.")
        if began != "cold" or found["objective"].value < _ANOTHER_VALLEY:
            result = indirect, found
    return result[0], result[1], " ".join(notes)
