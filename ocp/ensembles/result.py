"""`Uncertainty`: the rows of a sample, and what they say."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from ocp.ensembles.ensemble import Ensemble
from ocp.ensembles.indices.choice import Sobol
from ocp.ensembles.indices.estimators import Correlation
from ocp.ensembles.indices.requested import Course
from ocp.ensembles.summaries import Acceptability, Band, Summary
from ocp.ensembles.tables import (
    LABELS,
    MOST_INPUTS,
    acceptability_blocks,
    course_table,
    index_blocks,
    row_data,
    tally,
    warning_lines,
)
from ocp.ensembles.trials import Sample
from ocp.formatting import telling
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.numerics.sampling import DESIGNS
from ocp.results.blocks import Block, Table
from ocp.results.result import heading
from ocp.solution.solution import Solution

OUTPUTS = ("objective", "r0", "regret")


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Ensemble):
    """The optimum over a sample of the uncertain values: the result of `uncertainty`.

    `result[name]` is an uncertain value, or one of the outputs "objective", "r0" and "regret", in
    each sample. The table has a row for each sample.

    Attributes:
        problem: The model.
        inputs: Each uncertain value's distribution, in words.
        design: "lhs" or "sobol".
        seed: The seed of the draws.
        rows: The samples.
        sobol_rows: The further rows that direct Sobol indices took.
        nominal: The solution at the model's own values, or None if there is none.
        summary: The mean, the standard deviation and the quantiles of each output.
        t: The times of `bands`.
        relative: Whether those are shares of the horizon, because the horizons differ.
        bands: The quantiles of each control, state and definition over time.
        prcc: Partial rank correlation coefficients, by output and then by input. Each has a
            `value`, an interval and a `p`. An input that the output does not contain has none.
        sobol: Sobol indices, by output.
        acceptability: How likely each strategy is to be the best, or None if none were compared.
        notes: What a reader must know.
        noise: For the objective and R0, the largest difference that may be numerical error.
        resumed: How many rows were read from an earlier run.
        prcc_over_time: For each output of `of` that varies in time, by input, the `value` and the
            `p` at the times `t`.

    Examples:
        >>> found = ocp.uncertainty("education", ["beta"], spread=0.2, samples=4, workers=1)
        >>> r0 = found.summary["r0"]
        >>> r0.low < r0.nominal < r0.high
        True
    """

    problem: Problem
    inputs: Named[str]
    design: str
    seed: int
    rows: tuple[Sample, ...]
    sobol_rows: tuple[Sample, ...]
    nominal: Solution | None
    summary: Named[Summary]
    t: Array
    relative: bool
    bands: Named[Band]
    prcc: Named[Named[Correlation]]
    sobol: Named[Sobol]
    acceptability: Acceptability | None
    notes: tuple[str, ...]
    noise: Named[float]
    resumed: int = 0
    prcc_over_time: Named[Named[Course]] = field(default_factory=Named)

    _outputs, _noun = OUTPUTS, "sample"

    @property
    def _totals(self) -> list[str]:
        return [name for name in self.summary if name not in OUTPUTS]

    def keys(self) -> list[str]:
        return [*super().keys(), *self._totals]

    def __getitem__(self, name: str) -> Array:
        if name in self._totals:
            return np.array([row.totals.get(name, np.nan) for row in self.rows])
        return super().__getitem__(name)

    def _table(self, *more: str) -> Table:
        table = super()._table("breaks", *more)
        strategies = list(self.acceptability.probability) if self.acceptability else []
        priced = [f"{kind} of {name}" for name in strategies for kind in ("cost", "effect")]
        rows = [
            [*cells, *(by.get(n, np.nan) for n in strategies for by in (row.costs, row.effects))]
            for cells, row in zip(table.rows, self.rows, strict=True)
        ]
        totals = [self[name].tolist() for name in self._totals]
        rows = [[*cells, *more] for cells, *more in zip(rows, *totals, strict=True)]
        return Table([*table.header, *priced, *self._totals], rows)

    def blocks(self) -> list[Block]:
        """The inputs, each output's spread and drivers, and the choice of strategy. Internal."""
        kind = f"samples ({DESIGNS[self.design]}, seed {self.seed})"
        extra = f" Sobol indices took {len(self.sobol_rows)} more rows." * bool(self.sobol_rows)
        inputs = list(self.inputs.items())
        more = [("...", f"and {len(inputs) - MOST_INPUTS} more")] * (len(inputs) > MOST_INPUTS)
        header = ["", "Nominal", "Mean", "SD", "2.5%", "Median", "97.5%", "Samples"]
        regret = (
            "Regret is how much worse the objective is under the nominal policy than under the "
            "sample's own optimum."
        )
        return [
            *heading(self.problem),
            tally(len(self.rows), kind, self.failed, self.resumed) + extra,
            Table((), inputs[:MOST_INPUTS] + more, "Inputs"),
            Table(header, [self._spread(output) for output in self.summary]),
            regret * ("regret" in self.summary),
            *chain(*(index_blocks(n, prcc, self.sobol.get(n)) for n, prcc in self.prcc.items())),
            *(course_table(name, self.t, found) for name, found in self.prcc_over_time.items()),
            *(acceptability_blocks(self.acceptability) if self.acceptability else ()),
            warning_lines(self.notes),
        ]

    def _spread(self, output: str) -> list[Any]:
        s = self.summary[output]
        levels = (s.nominal, s.mean, s.low, s.median, s.high)
        nominal, mean, *quantiles = telling(levels, self.noise.get(output, 0.0))
        return [LABELS.get(output, output), nominal, mean, s.sd, *quantiles, s.count]

    def _data(self) -> dict[str, Any]:
        fields, curves = (*OUTPUTS, "breaks", "costs", "effects", "totals"), self.acceptability
        return {
            "samples": len(self.rows),
            **self._fields("failed", "resumed", "design", "seed", "inputs", "summary", "prcc"),
            **self._fields("prcc_over_time", "sobol", "t", "relative", "bands", "notes"),
            "warnings": self.notes,
            "acceptability": curves and vars(curves) | {"willingness": curves.wtp},
            "rows": [row_data(row, *fields) for row in self.rows],
            "sobol_rows": [row_data(row, "objective", "r0") for row in self.sobol_rows],
        }
