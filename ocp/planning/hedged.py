"""`Robust`: the result of `robust`."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ocp.formatting import cell_text, significant
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading
from ocp.solution.occurrences import Occurrences, occurrence_table
from ocp.solution.samples import SHOWN_TIMES, course_blocks
from ocp.solution.solution import Solution
from ocp.solution.timetable import Timetable, timetable_of
from ocp.verification.verdict import Verification

_MOST_SHOWN = 12  # futures, in the summary
_MOST_VALUES = 3  # of each future, that fit beside its objectives
_RESIDUE = 1e-9  # of a control's size: what a simulation leaves of a 0
_COLUMNS = ("objective", "best", "regret", "nominal")


@dataclass(frozen=True, eq=False)
class Future:
    """One future, with the `values` that it sets. A number that it lacks is NaN.

    `solution` is the robust policy followed in it, and has the `objective`. `best` is the future's
    own optimum, and `regret` how much worse the objective is. `nominal` is the objective under the
    nominal policy. `breaks` and `nominal_breaks` name the constraints that each policy breaks.
    """

    name: str
    values: Named[Any]
    objective: float
    best: float
    regret: float
    breaks: tuple[str, ...]
    nominal: float
    nominal_breaks: tuple[str, ...]
    solution: Solution = field(repr=False)


@dataclass(frozen=True)
class Kept:
    """The `share` of the fresh samples in which a limit is kept, with its 95% interval."""

    share: float
    low: float
    high: float


@dataclass(frozen=True)
class OutOfSample:
    """A policy on fresh samples: its `mean` objective, and the share that break a constraint.

    `excess` is the most by which one does, as a share of its limit. `risk` is the measure that the
    plan was made for. `failed` counts the samples that could not be simulated, and are left out.
    `interval` is the 95% interval of `violated`. `limits` has each limit on its own; there a sample
    that failed counts as breaking it.
    """

    mean: float
    violated: float
    excess: float
    risk: float
    samples: int
    failed: int
    interval: tuple[float, float] = (0.0, 1.0)
    limits: Named[Kept] = field(default_factory=Named)


@dataclass(frozen=True, eq=False, repr=False)
class Robust(Result):
    """One policy for many futures: the result of `robust`. The table has a row for each future.

    Attributes:
        problem: The model.
        risk: The measure over the futures: "mean", "worst" or "cvar".
        level: That of the CVaR; None for the other measures.
        objective: That measure of the futures' objectives, under the policy.
        verification: The check of the joint problem of the futures.
        t: The times of `controls`.
        controls: The policy.
        parameters: The free values, which are common to all futures.
        impulses: The impulses, which are too.
        futures: How the policy does in each future.
        value_of_information: How much better the measure would be if each future had its own
            optimal policy; NaN if one has none.
        nominal: The optimum at the model's own values, or None if there is none.
        nominal_objective: The measure under that policy.
        out_of_sample: How the policy does on fresh samples; None unless the futures are samples.
        nominal_out_of_sample: The same, for the nominal policy.
        notes: Any cautions.
        chance: That with which each limit was to be kept; None if it holds in every future.
        guards: With a chance, the values of the samples in which the limits were imposed.

    Examples:
        >>> futures = {"slow": {"beta": 0.01}, "fast": {"beta": 0.03}}
        >>> plan = ocp.robust("education", futures, workers=1)
        >>> [(future.name, future.regret > 0) for future in plan.futures]
        [('slow', True), ('fast', True)]
    """

    problem: Problem
    risk: str
    level: float | None
    objective: float
    verification: Verification
    t: Array
    controls: Named[Array]
    parameters: Named[float]
    impulses: Named[Occurrences]
    futures: tuple[Future, ...]
    value_of_information: float
    nominal: Solution | None
    nominal_objective: float
    out_of_sample: OutOfSample | None
    nominal_out_of_sample: OutOfSample | None
    notes: tuple[str, ...] = ()
    chance: float | None = None
    guards: tuple[Named[float], ...] = ()

    @property
    def chance_shown(self) -> bool | None:
        """Whether the fresh samples show that each limit is kept with the `chance`, if any."""
        if self.chance is None or self.out_of_sample is None:
            return None
        limits = self.out_of_sample.limits.values()
        return bool(limits) and all(kept.low >= self.chance for kept in limits)

    @property
    def verdict(self) -> str:
        """That of `verify` on the joint problem of the futures."""
        return self.verification.verdict

    @cached_property
    def timetable(self) -> Timetable:
        """The schedule of the held controls, with the mean over the futures of what is limited."""
        return timetable_of([(row.solution.form, row.solution.trajectory) for row in self.futures])

    def blocks(self) -> list[Block]:
        measure = {"mean": "Mean", "worst": "Worst"}.get(self.risk) or f"CVaR at {self.level:g}"
        rival = cell_text(self.nominal_objective)
        if breaking := sum(bool(row.nominal_breaks) for row in self.futures):
            rival += f", but it breaks a constraint in {breaking} of them"
        facts: list[list[Any]] = [
            [f"{measure} over {len(self.futures)} futures", f"{self.objective:.8g}"],
            ["The same, for the nominal policy", rival],
            ["Value of perfect information", self.value_of_information],
            *([f"Chosen: {name}", value] for name, value in self.parameters.items()),
            ["Verdict", self.verdict],
        ]
        doubt = "" if self.verification.passed else self.verification.reason
        tables: list[Block] = [
            Table([], facts),
            doubt,
            *(self.timetable.blocks() if self.timetable.periods else self._policy_shown()),
            occurrence_table(self.impulses, self.problem.tables.time),
            self._futures_shown(),
            self._fresh_shown(measure),
            self._kept_shown(),
        ]
        return [*heading(self.problem), *tables, *self.notes]

    def _policy_shown(self) -> list[Block]:
        path = self.futures[0].solution
        samples = path.at(np.linspace(path.start, path.end, SHOWN_TIMES))
        shown = {
            name: np.where(np.abs(u) > _RESIDUE * np.abs(u).max(), u, 0.0)
            for name, u in samples.summary("controls").items()
        }
        return course_blocks(samples.t, shown, self.problem.tables.time)

    def _futures_shown(self) -> Table:
        shown, title = list(self.futures), "Futures"
        if len(shown) > _MOST_SHOWN:
            shown = sorted(shown, key=lambda row: -row.regret)[:_MOST_SHOWN]
            title = f"The {_MOST_SHOWN} futures with the most regret"
        # A sample has no name that says what it is, as a scenario has.
        varied = list(shown[0].values)
        if shown[0].name in self.problem.scenarios or len(varied) > _MOST_VALUES:
            varied = []
        varied = [n for n in varied if all(isinstance(row.values.get(n), float) for row in shown)]
        header = ["future", *varied, "objective", "own optimum", "regret", "nominal policy"]
        rows = [
            [row.name, *(row.values[n] for n in varied), *(getattr(row, key) for key in _COLUMNS)]
            for row in shown
        ]
        if any(row.nominal_breaks for row in shown):
            header.append("which breaks")
            rows = [[*r, ", ".join(f.nominal_breaks)] for r, f in zip(rows, shown, strict=True)]
        return Table(header, rows, title)

    def _fresh_shown(self, measure: str) -> Block:
        if self.out_of_sample is None:
            return ""
        tail = self.risk != "mean"
        policies = {"robust": self.out_of_sample, "nominal": self.nominal_out_of_sample}
        rows = [
            [name, tried.mean, *[tried.risk] * tail]
            + [significant(100 * share, 3) for share in (tried.violated, tried.excess)]
            for name, tried in policies.items()
            if tried is not None
        ]
        header = [
            "policy",
            "mean",
            *[measure.replace("Worst", "worst")] * tail,
            "% that break a limit",
            "by at most (%)",
        ]
        if not (self.problem.tables.constraints or any(row[-2] for row in rows)):
            header, rows = header[:-2], [row[:-2] for row in rows]
        return Table(header, rows, f"On {self.out_of_sample.samples} fresh samples")

    def _kept_shown(self) -> Block:
        if self.out_of_sample is None or not self.out_of_sample.limits:
            return ""
        rows = [
            [name, *(significant(100 * share, 4) for share in (kept.share, kept.low, kept.high))]
            for name, kept in self.out_of_sample.limits.items()
        ]
        asked = "" if self.chance is None else f", where {100 * self.chance:g}% was asked for"
        header = ["limit", "kept in (%)", "95% from", "to"]
        return Table(header, rows, f"The robust policy in those samples{asked}")

    def _data(self) -> dict[str, Any]:
        data = self._fields("objective", "verdict", "risk", "level", "t", "controls", "parameters")
        path = self.futures[0].solution
        data |= path._fields("schedule", "periods") if path.schedule else {}
        data["reason"] = self.verification.reason
        data["futures"] = [
            {key: value for key, value in vars(row).items() if key != "solution"}
            for row in self.futures
        ]
        return data | self._fields(
            "impulses",
            "value_of_information",
            "nominal_objective",
            "out_of_sample",
            "nominal_out_of_sample",
            "notes",
            "chance",
            "chance_shown",
            "guards",
        )

    def _table(self) -> Table:
        names = list(dict.fromkeys(name for row in self.futures for name in row.values))
        own = ["future", *_COLUMNS, "nominal_breaks"]
        rows = [
            [
                row.name,
                *(getattr(row, key) for key in _COLUMNS),
                ", ".join(row.nominal_breaks),
                *map(row.values.get, names),
            ]
            for row in self.futures
        ]
        return Table([*own, *(f"value of {n}" if n in own else n for n in names)], rows)
