"""The parts in which a scan and an uncertainty analysis are shown."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.ensembles.indices.choice import Sobol, in_words
from ocp.ensembles.indices.estimators import Correlation, Estimate
from ocp.ensembles.indices.requested import Course
from ocp.numerics.batch import Array
from ocp.results.blocks import Block, Table

if TYPE_CHECKING:
    from ocp.ensembles.summaries import Acceptability

LABELS = {
    "objective": "Objective",
    "r0": "R0",
    "cost": "Cost",
    "burden": "Burden",
    "regret": "Regret",
}
MOST_INPUTS = 40
SIGNIFICANT = 0.01  # stricter than 0.05, as many inputs are tested at once


def definitions_table(definitions: Mapping[str, str]) -> Table:
    """What cost, burden and effect mean."""
    return Table((), [(name.capitalize(), text) for name, text in definitions.items()])


def warning_lines(warnings: Sequence[str]) -> str:
    """A line for each warning."""
    return "\n".join(f"Warning: {text}" for text in warnings)


def tally(count: int, kind: str, failed: int, resumed: int) -> str:
    """How many rows there are, and how many failed or were resumed."""
    earlier = f" Rows from an earlier run: {resumed}." * bool(resumed)
    kind = kind.removesuffix("s") if count == 1 else kind
    return f"{count} {kind}, of which {failed} failed.{earlier}"


def row_data(row: Any, *fields: str) -> dict[str, Any]:
    """A row as JSON."""
    texts = {name: getattr(row, name) or None for name in ("reason", "note")}
    return {name: getattr(row, name) for name in ("values", "status", *fields)} | texts


def _estimate(estimate: Estimate) -> str:
    value, low, high = (round(number, 3) + 0.0 for number in astuple(estimate)[:3])
    return f"{value:6.3f} ({low:.3f} to {high:.3f})"


def index_blocks(output: str, prcc: Mapping[str, Correlation], sobol: Sobol | None) -> list[Block]:
    """The indices of one output, the strongest input first."""
    columns: dict[str, Mapping[str, Estimate]] = {" PRCC": prcc} | (
        {" Sobol, first order": sobol.first, " Sobol, total": sobol.total} if sobol else {}
    )
    names = sorted(prcc, key=lambda n: -abs((sobol.total if sobol else prcc)[n].value))
    rows = [[name, *(_estimate(c[name]) for c in columns.values())] for name in names]
    rows = [[name, first, p_text(prcc[name].p), *rest] for name, first, *rest in rows]
    what = in_words(output)
    cut = f"; the {MOST_INPUTS} strongest inputs" * (len(rows) > MOST_INPUTS)
    title = f"What drives {what}, with 95% intervals{cut}"
    source = ""
    if sobol and sobol.method == "expansion":
        source = (
            "These Sobol indices come from polynomials fitted to the sample, which explain "
            f"{1 - sobol.unexplained:.1%} of the variance in cross-validation."
        )
    return [Table(["Input", " PRCC", "p", *list(columns)[1:]], rows[:MOST_INPUTS], title), source]


def p_text(p: float) -> str:
    """A p-value as journals print it."""
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def by_strength(courses: Mapping[str, Course]) -> list[str]:
    """The inputs, by the largest size that their PRCC reaches."""
    return sorted(courses, key=lambda name: -np.abs(np.nan_to_num(courses[name].value)).max())


def course_table(output: str, t: Array, courses: Mapping[str, Course]) -> Table:
    """The PRCC of one output at a few times."""
    shown = np.linspace(0, len(t) - 1, 6).astype(int)[1:]

    def cell(value: float, p: float) -> str:
        return "-" if np.isnan(value) else f"{value:6.3f}" + "*" * bool(p < SIGNIFICANT)

    rows = [
        [name, *map(cell, courses[name].value[shown], courses[name].p[shown])]
        for name in by_strength(courses)[:MOST_INPUTS]
    ]
    title = f"PRCC of {output} over time; * marks p < {SIGNIFICANT}"
    return Table(["Input", *(f"t = {time:.5g}" for time in t[shown])], rows, title)


def acceptability_blocks(curves: Acceptability) -> list[Block]:
    """The best strategy over each span of the willingness to pay."""
    rows = []
    for best, group in itertools.groupby(range(len(curves.best)), curves.best.__getitem__):
        at = list(group)
        prices, shares = curves.wtp[at], curves.probability[best][at]
        span = dict.fromkeys(f"{price:.4g}" for price in prices[[0, -1]])
        chance = dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max()))
        rows.append([" to ".join(span), best, " to ".join(chance)])
    header = ["Willingness to pay", "Highest mean net benefit", "Chance that it is best"]
    title = f"Strategies, over {curves.count} samples"
    tied = "; ".join(" = ".join(group) for group in curves.ties)
    shared = f"Alike in every sample, within the solver's error, and sharing their chance: {tied}."
    return [Table(header, rows, title), shared * bool(tied), definitions_table(curves.definitions)]
