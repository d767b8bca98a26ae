"""One model under other values: what scans and samples both do for each row."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ocp.errors import ModelError
from ocp.model.groups.families import member_name, split_name
from ocp.model.infection.reproduction import reproduction_number
from ocp.model.problem import Problem
from ocp.named import normal_name
from ocp.parallel.running import Failure, attempt
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution, check_tolerance
from ocp.solving import check_request, solve

FAILED = "failed"


@dataclass
class Variants:
    """Makes and solves variants of `problem`. All of them share one set of compiled functions."""

    problem: Problem
    names: tuple[str, ...]
    method: str
    tol: float
    starts: int = 1

    def __post_init__(self) -> None:
        if self.problem.tables.objective:
            check_request(self.problem, self.method, self.tol, None, self.starts, 0)
        check_tolerance(self.tol)
        self._latest = self.problem

    def make(self, values: Sequence[float]) -> Problem:
        """The problem with these values of `names`."""
        # From the latest one: a number in place of a formula or a range changes the graph, once.
        self._latest = self._latest.with_values(dict(zip(self.names, values, strict=True)))
        return self._latest

    def solve(self, variant: Problem, guess: Solution | None) -> Solution:
        """The optimum; or a simulation, if the model has no objective."""
        if not variant.tables.objective:
            return simulate(variant, tol=self.tol)
        return solve(variant, self.method, self.tol, guess, starts=self.starts)


def settable(problem: Problem, given: Iterable[Any]) -> tuple[str, ...]:
    """The model's spelling of each name that is to be varied."""
    known, names = [*problem.stated.equations.names, *problem.stated.tables.time.settable], []
    for raw in given:
        name = normal_name(str(raw))
        stem, labels = split_name(name)
        name = member_name(stem, labels) if labels else name  # C[young, old], with its space
        name = name if name in known else name.removesuffix("_")  # `lambda_`, as a keyword
        if name not in known:
            remedy = problem.equations.names.suggest(name, known)
            raise ModelError(f"Cannot vary '{str(raw)[:40]}': the model has no such name. {remedy}")
        if name in names:
            raise ModelError(f"'{name}' is varied twice. Give it once.")
        names.append(name)
    return tuple(names)


def r0_fields(variant: Problem) -> dict[str, Any]:
    """A row's `r0`, or the `note` that says why it has none."""
    if variant.tables.epidemic is None:
        return {}
    r0 = attempt(reproduction_number, variant.stated)
    return noted({}, "R0", r0) if isinstance(r0, Failure) else {"r0": r0}


def noted(fields: dict[str, Any], what: str, failure: Failure) -> dict[str, Any]:
    """The `note` of a row with these fields, which now lacks `what` as well."""
    return {"note": f"{fields.get('note', '')} No {what}: {failure.reason}".lstrip()}


def failed_fields(failure: Failure) -> dict[str, Any]:
    """The fields of a row that has no solution."""
    return {"status": FAILED, "reason": failure.reason}


def row_warnings(rows: Sequence[Any], kind: str) -> list[str]:
    """How many rows failed or lack a value, with the commonest reason."""
    found = []
    for texts, fate in (
        ([row.reason for row in rows if row.status == FAILED], "failed"),
        ([row.note for row in rows if row.note], "lack a value"),
    ):
        if texts:
            reason = Counter(texts).most_common(1)[0][0]
            found.append(f"{len(texts)} of {len(rows)} {kind} {fate}. For example: {reason}")
    return found
