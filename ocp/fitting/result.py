"""`Fit`: the estimates, the residuals and the fitted problem."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.ensembles.joint import Estimate, Joint
from ocp.files import PathLike, write_text
from ocp.fitting.bands import Band
from ocp.model.calendar import Calendar
from ocp.model.events.instants import calendar_for
from ocp.model.problem import Problem
from ocp.named import ByName, Named
from ocp.numerics.batch import Array
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading

_MOST_CORRELATIONS = 10
_HEADER = ("column", "time", "t", "observed", "predicted", "residual", "standardised")


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The `rows` after `until`, of which the band `covered` so many. The rest is as in `Series`."""

    rows: int
    covered: int
    labels: tuple[str, ...]
    begins: Array | None
    t: Array
    observed: Array
    predicted: Array


@dataclass(frozen=True, eq=False)
class Series:
    """One observed column against the fitted model, in order of time.

    `labels` are the times as the table has them. A total covers `begins` to `t`; otherwise
    `begins` is None. `standardised` residuals are in standard deviations. `sd` belongs to the two
    least-squares losses, and `size` to the negative binomial, whose variance is mean + mean²/size.
    `missing`, `early` and `late` count the rows left out. `curve` is (times, predictions), for
    drawing. `band` is the 95% predictive band, over the fitted rows and the `held_out` ones.
    """

    formula: str
    loss: str
    labels: tuple[str, ...]
    begins: Array | None
    t: Array
    observed: Array
    predicted: Array
    standardised: Array
    sd: float | None
    sd_given: bool
    size: float | None
    missing: int
    early: int
    curve: tuple[Array, Array]
    late: int
    band: Band
    held_out: HeldOut

    def __post_init__(self) -> None:
        parts = (item for part in (self, self.band, self.held_out) for item in vars(part).values())
        for item in (*parts, *self.curve):
            if isinstance(item, np.ndarray):
                item.flags.writeable = False

    @property
    def residuals(self) -> Array:
        """Observed less predicted."""
        return np.asarray(self.observed - self.predicted)

    @property
    def rmse(self) -> float:
        """The root of the mean squared residual."""
        return math.sqrt(np.mean(self.residuals**2))

    @property
    def r_squared(self) -> float:
        """The share of the data's variance that is explained; below 0 if a constant is better."""
        variance = float(np.var(self.observed))
        return 1 - self.rmse**2 / variance if variance else math.nan


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, ByName):
    """A model fitted to data: the result of `fit`.

    `result[name]` is one estimate. The table has a row for each observation.

    Attributes:
        problem: The model with the fitted values.
        estimates: Each value, with its 95% interval; with priors, those of the posterior.
        correlation: That of each pair of estimates.
        confounded: The groups of names that the data cannot tell apart.
        loss: The quantity that was minimised.
        loss_name: Which quantity that is, in words.
        log_likelihood: The logarithm of the likelihood at the estimates.
        series: Each observed column against the fitted model.
        notes: Every caution.
        starts: How many starts were made.
        reached: How many of them ended at this optimum.
        source: The file of the data, or "a table".
        time: How the table's times were read, in words.
        first_year: The calendar year of the model's start, or None if it has none.
        calendar: The dates of the times since the model's start, or None if there are none.
        priors: The prior of each name that has one.
        draws: Draws from the posterior, by name; None if an estimate has no interval.
        effective_draws: How many independent draws they are worth.

    Examples:
        >>> decay = ocp.Problem(
        ...     time={"end": 4}, parameters={"k": 1}, states={"I": 1}, dynamics={"I": "-k*I"}
        ... )
        >>> data = {"t": [1, 2, 3, 4], "ill": [0.74, 0.55, 0.41, 0.30]}
        >>> fitted = ocp.fit(decay, data, "k", {"ill": "I"})
        >>> fitted["k"].low < 0.3 < fitted["k"].high
        True
        >>> fitted.write("fitted.toml")
    """

    problem: Problem
    estimates: Named[Estimate]
    correlation: Named[Named[float]]
    confounded: tuple[tuple[str, ...], ...]
    loss: float
    loss_name: str
    log_likelihood: float
    series: Named[Series]
    notes: tuple[str, ...]
    starts: int
    reached: int
    source: str
    time: str
    first_year: float | None
    calendar: Calendar | None
    priors: Named[str]
    draws: Named[Array] | None
    effective_draws: int

    def __getitem__(self, name: str) -> Estimate:
        return self.estimates[name]

    def keys(self) -> list[str]:
        return list(self.estimates)

    @property
    def names(self) -> tuple[str, ...]:
        """The fitted names."""
        return tuple(self.estimates)

    @property
    def values(self) -> Named[float]:
        """The fitted values."""
        return Named((name, estimate.value) for name, estimate in self.estimates.items())

    def transform(self, unit_samples: Array) -> Array:
        """Turn uniform random numbers into draws from the joint uncertainty of the estimates.

        Args:
            unit_samples: Independent numbers from 0 to 1, with a column for each of `names`.

        Returns:
            The draws, in the same shape.

        Raises:
            ModelError: The columns are not as many as the names, or an interval has no end.
        """
        matrix = np.array([list(row.values()) for row in self.correlation.values()])
        return Joint(self.estimates, matrix, self.draws).transform(unit_samples)

    def write(self, path: PathLike, overwrite: bool = False) -> None:
        """Save the fitted model, with the comments of the file that it came from.

        Args:
            path: The model file to write.
            overwrite: Whether to replace one that exists.

        Raises:
            ModelError: The file exists and is not to be replaced, or it cannot be written.
        """
        from ocp.fitting.writing import check_target, model_text

        check_target(path, overwrite)
        comment = f"Fitted to {os.path.basename(self.source)}: {', '.join(self.names)}."
        if loose := [name for name, e in self.estimates.items() if None in (e.low, e.high)]:
            comment += f" The data do not determine {', '.join(loose)}."
        write_text(path, model_text(self.problem, comment, path))

    def _table(self) -> Table:
        rows = [
            (name, label, *row)
            for name, s in self.series.items()
            for label, row in zip(
                s.labels,
                np.transpose([s.t, s.observed, s.predicted, s.residuals, s.standardised]).tolist(),
                strict=True,
            )
        ]
        return Table(_HEADER, rows)

    def blocks(self) -> list[Block]:
        facts = [
            ("Data", self.source),
            ("Time", self.time),
            ("Loss", f"{self.loss:.8g} ({self.loss_name})"),
            ("Starts", f"{self.reached} of {self.starts} reached this optimum"),
        ]
        rows = [(name, e.value, e.low, e.high, e.note) for name, e in self.estimates.items()]
        estimates = Table(("Name", "estimate", "95% from", "to", ""), rows)
        if self.priors:
            laws = [(*row[:-1], self.priors.get(row[0], "flat"), row[-1]) for row in rows]
            estimates = Table(("Name", "posterior mode", "95% from", "to", "prior", ""), laws)
        return [
            *heading(self.problem),
            Table((), facts),
            estimates,
            *_as_dates(self),
            _correlations(self),
            *(_account(name, series) for name, series in self.series.items()),
            *self.notes,
        ]

    def _data(self) -> dict[str, Any]:
        """`ocp.ensembles.joint.load_joint` reads the estimates, the correlation and the draws."""
        own = ["estimates", "loss", "loss_name", "log_likelihood", "correlation", "confounded"]
        own += ["notes", "starts", "reached", "time", "priors", "effective_draws"]
        keys = ["formula", "loss", "sd", "size", "rmse", "r_squared", "missing", "early", "labels"]
        keys += ["begins", "t", "observed", "predicted", "residuals", "standardised"]
        keys += ["late", "band", "held_out"]
        series = {name: {k: getattr(s, k) for k in keys} for name, s in self.series.items()}
        origin = self.calendar and self.calendar.exact_text(0)
        found = {"origin": origin, "series": series, "draws": self.draws}
        return {"status": "fitted", **self._fields(*own), **found}


def _account(name: str, series: Series) -> Table:
    skipped = [f"{series.missing} missing"] * bool(series.missing)
    skipped += [f"{series.early} before the model's start"] * bool(series.early)
    skipped += [f"{series.late} after the model's end"] * bool(series.late)
    rows = f"{len(series.t)}, from {series.labels[0]} to {series.labels[-1]}"
    spread = ""
    if series.sd is not None:
        spread = f", standard deviation {series.sd:.4g}" + " (given)" * series.sd_given
    elif series.size is not None:
        spread = f", size {series.size:.4g}"
    quality = f"root mean square {series.rmse:.4g}"
    if not math.isnan(series.r_squared):
        quality += f", R² {series.r_squared:.4f}"
    facts = [
        ("Rows", rows + f"; skipped: {', '.join(skipped)}" * bool(skipped)),
        ("Loss", series.loss + spread),
        ("Residuals", quality),
    ]
    if (held := series.held_out).rows:
        rows = f"{held.rows}, from {held.labels[0]} to {held.labels[-1]}"
        facts.append(("Held out", f"{rows}; the 95% band covers {held.covered}"))
    if series.begins is not None:
        span = f"t = {series.begins[0]:.6g} to {series.t[0]:.6g}"
        facts.insert(1, ("Totals", f"the row for {series.labels[0]} covers {span}"))
    return Table((), facts, f"{name} = {series.formula}")


def _as_dates(fit: Fit) -> Iterator[str]:
    """The estimates that are points in time."""
    for name, e in fit.estimates.items():
        if calendar := calendar_for(fit.problem.tables, name):
            ends = [calendar.text(t) for t in (e.low, e.high) if t is not None]
            interval = f" (95% from {' to '.join(ends)})" * (len(ends) == 2)
            yield f"As a date, {name} is {calendar.text(e.value)}{interval}."


def _correlations(fit: Fit) -> Block:
    names = [name for name in fit.names if not math.isnan(fit.correlation[name][name])]
    if len(names) <= _MOST_CORRELATIONS:
        rows = [
            [
                a,
                *(
                    round(fit.correlation[a][b], 3) if j <= i else ""
                    for j, b in enumerate(names[:-1])
                ),
            ]
            for i, a in enumerate(names[1:])
        ]
        return Table(["Correlation", *names[:-1]], rows)
    pairs = [(a, b, fit.correlation[a][b]) for i, a in enumerate(names) for b in names[:i]]
    pairs.sort(key=lambda pair: -abs(pair[2]))
    strongest = [(f"{b}, {a}", round(r, 3)) for a, b, r in pairs[:_MOST_CORRELATIONS]]
    return Table(("Strongest correlations", ""), strongest)
