"""The sections of a report, in the order of reading. One that does not apply says why."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from ocp.auditing.audit import Audit
from ocp.economics.comparison import Comparison
from ocp.errors import Error
from ocp.present.report.analysis import Analysis
from ocp.present.report.content import (
    Formulas,
    Heading,
    Item,
    Picture,
    Remark,
    Section,
    dated,
    is_empty,
    untitled,
)
from ocp.present.report.sections import findings, model, thresholds
from ocp.present.report.symbols import with_symbols
from ocp.results.blocks import Table
from ocp.symbolic.result import Derivation
from ocp.symbolic.statement import Equation
from ocp.verification.verdict import Verification

if TYPE_CHECKING:
    from ocp.present.report.decision import Decision

R = TypeVar("R")


def sections_of(analysis: Analysis, decided: Decision | None = None) -> list[Section]:
    """All but the last section, which is about the files. A decision comes first."""
    if decided is None:
        opening = {"Findings": findings.findings(analysis)}
    else:
        from ocp.present.report.sections import decision  # which loads all of fitting

        opening = decision.sections(decided)
    sample = analysis.sample
    parts: dict[str, Iterable[Item]] = {
        **opening,
        "The model": model.model(analysis.problem.stated),
        "Thresholds": thresholds.thresholds(analysis),
        "Uncertain values": () if sample is None else _if_found(sample, thresholds.drivers),
        "The optimality system": _if_found(analysis.derivation, _system),
        "Audit of the stated equations": _if_found(analysis.audit, _audit),
        "Strategies": _if_found(analysis.comparison, _strategies),
        "The optimum" if analysis.problem.tables.objective else "The course": _course(analysis),
        "The check": _if_found(analysis.check, _check),
    }
    if decided and decided.chance is not None:
        text = "It is not the schedule above, which leaves a margin for their error."
        remark = Remark(text, "absent", "This is the optimum at the best estimates.")
        parts["The optimum"] = [remark, *parts["The optimum"]]
    time, symbol = analysis.problem.tables.time, model.Setter(analysis.problem.stated).symbol
    sections = [
        Section(title, [with_symbols(dated(i, time), symbol) for i in items if not is_empty(i)])
        for title, items in parts.items()
    ]
    return [section for section in sections if section.items]


def _if_found(result: R | Error, write: Callable[[R], Iterable[Item]]) -> Iterable[Item]:
    return (
        [Remark(str(result), "absent", "Left out.")] if isinstance(result, Error) else write(result)
    )


def _system(derivation: Derivation) -> Iterator[Item]:
    yield (
        "The necessary conditions of Pontryagin's principle, derived from the model. The costate "
        "of a state is the derivative of the optimal objective with respect to that state."
    )
    for section in derivation.sections[1:]:  # the first is the model
        yield from (Heading(section.title), section.text)
        for note, group in itertools.groupby(section.equations, lambda equation: equation.note):
            yield Formulas(list(map(_row, group)))
            yield note


def _row(equation: Equation) -> tuple[str, Sequence[str]]:
    return equation.latex.removesuffix(equation.line).strip(), equation.lines


def _audit(audit: Audit) -> Iterator[Item]:
    yield "The equations in [claims], as typed, against those that follow from the model."
    yield Remark("", "good" if audit.passed else "bad", audit.summary)
    rows = [(label, check.status, check.hint) for label, check in audit.checks.items()]
    yield Table(("Claim", "Verdict", "Note"), rows)
    right = [c.right for c in audit.checks.values() if c.correct is False and c.right is not None]
    if right:
        yield from (Heading("In place of the wrong ones"), Formulas(list(map(_row, right))))
    if audit.cost is not None:
        yield from (Heading("What the difference costs"), audit.cost.summary)
        if audit.cost.claimed is not None:
            yield Picture("audit", "The controls that the stated equations lead to.", audit)


def _strategies(comparison: Comparison) -> Iterator[Item]:
    yield "Each strategy is optimised with only its own controls, and set against no control."
    table, *rest = untitled(comparison.blocks(), comparison.problem)
    yield table
    yield Picture(
        "plane", "Cost against effect. The line joins the efficient strategies.", comparison
    )
    yield from rest
    yield Picture("strategies", "The course of each strategy.", comparison, {"show": "curves"})


def _course(analysis: Analysis) -> Iterator[Item]:
    problem, solution, runs = analysis.problem, analysis.solution, findings.runs(analysis)
    if not isinstance(solution, Error):
        yield from untitled(solution.blocks(), problem)
        caption = "The optimal controls. Thin lines are their bounds."
        if problem.controls:
            yield Picture("controls", caption, solution, {"names": "controls"})
    elif problem.tables.objective:
        yield Remark(str(solution), "bad", "The solve failed.")
    elif not isinstance(analysis.baseline, Error):
        yield from untitled(analysis.baseline.blocks(), problem)
    if isinstance(analysis.baseline, Error):
        yield Remark(str(analysis.baseline), "absent", "No simulation with the controls off.")
    if not runs:
        return
    under = " with the optimal policy and without" if len(runs) > 1 else ""
    under = " with the controls off" if isinstance(solution, Error) and problem.controls else under
    yield Picture("states", f"The states{under}.", runs, {"names": "states"})
    if problem.definitions:
        caption = f"The model's definitions{under}."
        yield Picture("definitions", caption, runs, {"names": "definitions"})
    if problem.goals.path:
        yield Picture("constraints", "What the constraints limit.", runs, {"names": "constraints"})
    if not isinstance(solution, Error):
        caption = "The costates: what one more unit of each state would add to the objective."
        yield Picture("costates", caption, solution, {"names": "costates"})


def _check(check: Verification) -> Iterator[Item]:
    yield findings.verdict(check)
    yield from check.measures()
    if check.other is not None:
        caption = "The optimum and the indirect solution, and their difference against its limit."
        if check.other is not check.indirect:
            caption = "The optimum, and the policy that a second method found from a cold start."
        yield Picture("check", caption, check)
