"""`fit`: estimate parameters and initial values from observations."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ocp.datafiles.reports import GAPS, Reporting
from ocp.datafiles.tables import folded
from ocp.datafiles.time_columns import TimeOptions
from ocp.datafiles.times import Axis
from ocp.errors import ModelError, suggest
from ocp.fitting.bands import Band, predictive_bands
from ocp.fitting.checking import checked_optimum
from ocp.fitting.findings import (
    course_notes,
    read_estimates,
    residual_notes,
    setting_notes,
    with_posterior,
)
from ocp.fitting.intervals import Profiles
from ocp.fitting.noise import Counts, Noise, noise_of
from ocp.fitting.observations import Observations, observations, open_columns
from ocp.fitting.observer import Observer
from ocp.fitting.posterior import DRAWS, draw_posterior
from ocp.fitting.prediction import Predictor
from ocp.fitting.result import Fit, HeldOut, Series
from ocp.fitting.search import SAME, Likelihood
from ocp.fitting.unknowns import Unknowns, read_unknowns
from ocp.fitting.until import calendar_of
from ocp.formulas.formula import Formula
from ocp.model.entry import as_formula, read_quantity
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, frozen
from ocp.numerics.signals import passing_on_signals
from ocp.solution.storage import Model, as_stated
from ocp.solution.today import as_lived

LOSSES = ("least-squares", "log", "poisson", "negative-binomial")
MAX_STARTS = 1000
_ALIASES = {"ls": "least-squares", "negbin": "negative-binomial", "nb": "negative-binomial"}


@passing_on_signals
def fit(
    problem: Model,
    data: Any,
    estimate: str | Iterable[str] | Mapping[str, Any],
    observe: str | Mapping[str, Any],
    *,
    loss: str | Mapping[str, str] = "least-squares",
    sd: float | Mapping[str, float] | None = None,
    time: str | None = None,
    origin: Any = None,
    until: Any = None,
    dates: str | None = None,
    weeks: str | None = None,
    period: float | None = None,
    gaps: str | None = None,
    cumulative: str | Iterable[str] = (),
    where: Mapping[str, Any] | None = None,
    sum: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    starts: int = 8,
    seed: int = 0,
) -> Fit:
    """Fit the model, with its controls off or held constant, by maximum likelihood or with priors.

    Args:
        problem: The model. The search begins at its values.
        data: A path (CSV or xlsx), a DataFrame or a dict of columns.
        estimate: The parameters and the initial values to estimate; or a mapping from each to its
            bounds, `(low, high)`, to a prior such as `"lognormal(2.6, 0.2)"`, or to None.
        observe: A formula for each observed column, in which `integral(...)` is a total over each
            reporting interval; or one name, of both a column and a quantity of the model.
        loss: "least-squares", "log", "poisson" or "negative-binomial"; or one for each column.
        sd: A known standard deviation, for the first two losses; or one for each column.
        time: The column of times.
        origin: The year, date, week or number of the model's start.
        until: The date or time of the last row to fit, by default the model's end. Later rows are
            held out, to test the forecast.
        dates: "dmy", "mdy" or "ymd", where the table leaves it open.
        weeks: "iso" or "mmwr", where the table leaves it open.
        period: The length of the reporting interval of a total.
        gaps: What blanks or zeros between totals mean. With "accumulate" a value covers the time
            since the last report, and with "missing" only its own row.
        cumulative: The columns that hold running totals.
        where: For some columns, the value or the list of values that chooses the rows.
        sum: Whether to add up the chosen rows of each time.
        decimal: "point" or "comma", where a file leaves it open.
        sheet: The sheet of a workbook.
        encoding: The code page of a file that is not Unicode.
        starts: How many starts: the model's values, and then random ones.
        seed: The seed of the random starts, and of the draws.

    Returns:
        The estimates with their intervals, the residuals and bands, and the fitted problem.

    Raises:
        ModelError: The table cannot be read or is ambiguous, a name or a column is unknown, or
            there are too few values for the estimates.
        SolveError: The model cannot be integrated from any start, or the fit does not settle.

    Examples:
        >>> decay = ocp.Problem(
        ...     time={"end": 4}, parameters={"k": 1}, states={"I": 1}, dynamics={"I": "-k*I"}
        ... )
        >>> data = {"t": [1, 2, 3, 4], "ill": [0.74, 0.55, 0.41, 0.30]}
        >>> round(ocp.fit(decay, data, "k", {"ill": "I"})["k"].value, 2)
        0.3
    """
    problem = as_stated(problem, "fit")
    _check_options(starts, seed, period, where)
    unknowns = read_unknowns(problem, estimate)
    formulas = _read_formulas(problem, observe)
    losses, sds = _read_losses(formulas, loss, sd)
    reporting = _read_reporting(formulas, period, gaps, sum, cumulative)
    begun = problem.with_values(dict(zip(unknowns.names, unknowns.first.tolist(), strict=True)))
    begun = as_lived(begun)

    start, clock = begun.numbers.start, problem.tables.time
    axis = Axis(start, begun.numbers.end, clock.unit, clock.date(start))
    options = TimeOptions(time, origin, dates, weeks)
    columns = open_columns(
        data, reporting, axis, options, where or {}, decimal=decimal, sheet=sheet, encoding=encoding
    )
    seen = {
        name: observations(times, name, reporting[name], axis, losses[name], until, dates)
        for name, times in columns.items()
    }
    times = next(iter(columns.values()))
    noises = [noise_of(losses[n], c.values[: c.fitted], sds.get(n)) for n, c in seen.items()]
    _check_enough(dict(zip(formulas, noises, strict=True)), unknowns)
    observer = Observer(begun, unknowns.names, formulas, max(c.t[-1] for c in seen.values()))
    fitted = [(c.begins[: c.fitted], c.t[: c.fitted]) for c in seen.values()]

    with np.errstate(all="ignore"):
        likelihood = Likelihood(unknowns, _predictor(observer, fitted), noises)
        found, profiles, ends = checked_optimum(likelihood, starts, seed)
        likelihood, best, names = profiles.likelihood, profiles.best, unknowns.names
        estimates, confounded, notes = read_estimates(profiles, ends)
        posterior = draw_posterior(profiles, ends, found, seed)
        estimates, cautions = with_posterior(estimates, unknowns.priors, posterior)
        every_row = _predictor(observer, [(c.begins, c.t) for c in seen.values()])
        bands = predictive_bands(profiles, every_row, posterior, seed)
        series = Named(
            (name, _series(profiles, i, formulas[name], losses[name], seen[name], bands[i]))
            for i, name in enumerate(formulas)
        )
        correlation = profiles.fisher.correlation
        if posterior and unknowns.priors:
            correlation = np.atleast_2d(np.corrcoef(posterior.values.T))
    notes += cautions
    share = 1 - profiles.fisher.rank / (likelihood.rows[-1].stop + len(unknowns.priors))
    for name, column in series.items():
        notes += seen[name].notes
        notes += residual_notes(name, column, share)
    notes += setting_notes(begun, observer, series)
    estimated = problem.with_values({name: e.value for name, e in estimates.items()})
    notes += course_notes(estimated, max(column.t[-1] for column in seen.values()))
    cost = best.cost - unknowns.priors.cost(unknowns.values(best.z))
    value, loss_name = _loss(cost, list(series.values()))
    return Fit(
        problem=estimated,
        estimates=estimates,
        correlation=Named(
            (name, Named(zip(names, row, strict=True)))
            for name, row in zip(names, correlation.tolist(), strict=True)
        ),
        confounded=confounded,
        loss=value,
        loss_name=loss_name,
        log_likelihood=-cost,
        series=series,
        notes=(*notes, *times.notes, *times.table.notes),
        starts=starts,
        reached=max(1, len([optimum for optimum in found if optimum.cost < best.cost + SAME])),
        source=times.table.source if isinstance(data, str | os.PathLike) else "a table",
        time=times.meaning,
        first_year=times.first_year,
        calendar=calendar_of(times, axis),
        priors=Named((names[i], str(law)) for i, law in unknowns.priors.laws.items()),
        draws=Named(zip(names, frozen(posterior.values.T), strict=True)) if posterior else None,
        effective_draws=round(min(posterior.effective, DRAWS)) if posterior else 0,
    )


def _check_options(starts: Any, seed: Any, period: Any, where: Any) -> None:
    if not (isinstance(starts, numbers.Integral) and 1 <= int(starts) <= MAX_STARTS):
        raise ModelError(f"{starts!r} starts cannot be made. Give from 1 to {MAX_STARTS}.")
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise ModelError(f"{seed!r} cannot be a seed. Give a whole number, 0 or more.")
    if period is not None and not _is_positive(period):
        raise ModelError(f"--period {period!r} is not a length of time. Give a positive number.")
    if not isinstance(where, Mapping | None):
        raise ModelError('`where` is not a mapping. Write where={"Country Code": "ZAF"}.')


def _is_positive(number: Any) -> bool:
    return isinstance(number, numbers.Real) and 0 < float(number) < math.inf


def _read_formulas(problem: Problem, observe: Any) -> dict[str, Formula]:
    given = {observe: observe} if isinstance(observe, str) else observe
    if not (isinstance(given, Mapping) and given):
        raise ModelError('Nothing is observed. Map a column to a formula: observe={"ill": "I"}.')
    formulas = {}
    for name, raw in given.items():
        with Origin(f"The formula for '{name}'").at():
            formulas[str(name)] = as_formula(read_quantity(raw, problem.equations.names))
    return formulas


def _is_total(formula: Formula) -> bool:
    return any(step[0] == "integral" for step in formula.steps)


def _read_reporting(
    formulas: Mapping[str, Formula], period: float | None, gaps: Any, summed: Any, cumulative: Any
) -> dict[str, Reporting]:
    totals = [name for name, formula in formulas.items() if _is_total(formula)]
    if gaps not in (None, *GAPS):
        raise ModelError(f"--gaps {gaps!r} is unknown. Choose from: {', '.join(GAPS)}.")
    if summed not in (True, False, None):
        raise ModelError(f"sum={summed!r} is neither True nor False. Choose rows with `where`.")
    for option, given in (("--period", period), ("--gaps", gaps)):
        if given is not None and not totals:
            raise ModelError(
                f"{option}: no column is a total. Observe integral(...), or leave it out."
            )
    if isinstance(cumulative, str) or not isinstance(cumulative, Iterable):
        cumulative = [] if cumulative is None else [cumulative]
    running = []
    for given in map(str, cumulative):
        same = [name for name in formulas if folded(name) == folded(given)]
        if not same:
            raise ModelError(f"--cumulative: '{given}' is not observed. {suggest(given, formulas)}")
        running.append(given if given in same else same[0])
        if running[-1] not in totals:
            raise ModelError(
                f"--cumulative turns '{given}' into counts for each interval, but its formula is "
                f'no total. Observe one, as in "{given}=integral(incidence)".'
            )
    return {
        name: Reporting(name in totals, period, gaps, bool(summed), name in running)
        for name in formulas
    }


def _read_losses(
    columns: Mapping[str, Formula], loss: Any, sd: Any
) -> tuple[dict[str, str], dict[str, float]]:
    def by_column(option: str, given: Any) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            return {} if given is None else dict.fromkeys(columns, given)
        for name in given:
            if name not in columns:
                raise ModelError(f"{option}: '{name}' is not observed. {suggest(name, columns)}")
        return dict(given)

    losses, sds = dict.fromkeys(columns, LOSSES[0]), by_column("--sd", sd)
    for name, given in by_column("--loss", loss).items():
        word = folded(str(given)).replace(" ", "-")
        losses[name] = _ALIASES.get(word, word)
        if losses[name] not in LOSSES:
            raise ModelError(f"There is no loss '{word[:40]}'. Choose from: {', '.join(LOSSES)}.")
    for name, value in sds.items():
        if not _is_positive(value):
            raise ModelError(f"--sd {value!r} is no standard deviation. Give a positive number.")
        if losses[name] not in LOSSES[:2]:
            raise ModelError(f"--sd: the {losses[name]} loss of '{name}' takes none. Leave it out.")
    return losses, sds


def _check_enough(noises: Mapping[str, Noise], estimated: Unknowns) -> None:
    """A column that can be matched exactly would seem to have no error at all."""
    unknowns = len(estimated.names)
    total = sum(len(noise.observed) for noise in noises.values()) + len(estimated.priors)
    for name, noise in noises.items():
        count = len(noise.observed)
        if total < unknowns or (noise.estimates_dispersion and count <= unknowns):
            other = (
                "use --loss poisson" if isinstance(noise, Counts) else "give its error with --sd"
            )
            raise ModelError(
                f"'{name}' has {count} usable value{'s' * (count != 1)}, too few for {unknowns} "
                f"estimate{'s' * (unknowns != 1)} and the scatter. Add data, estimate fewer names"
                + (f", or {other}." if total >= unknowns else ".")
            )


def _predictor(observer: Observer, spans: Sequence[tuple[Array, Array]]) -> Predictor:
    which = np.repeat(np.arange(len(spans)), [len(ends) for _, ends in spans])
    return Predictor(observer, which, *map(np.concatenate, zip(*spans, strict=True)))


def _series(
    profiles: Profiles, index: int, formula: Formula, loss: str, seen: Observations, band: Band
) -> Series:
    likelihood, z = profiles.likelihood, profiles.best.z
    dispersion = profiles.best.dispersions[index]
    noise, mean = likelihood.columns(z)[index]
    curve, total = (band.t, band.predicted), _is_total(formula)
    observer, unknowns = likelihood.predictor.observer, likelihood.unknowns
    if not total:
        t = np.union1d(np.linspace(observer.start, seen.t[-1], 300).round(10), seen.t)
        dense = Predictor(observer, np.full(len(t), index), t, t)
        curve = (t, dense.each(unknowns.values(z)[None])[0])
    counts = isinstance(noise, Counts)
    standardised = (noise.observed - mean) / noise.deviation(mean, dispersion)
    fitted, held = slice(seen.fitted), slice(seen.fitted, None)
    covered = ((band.low <= seen.values) & (seen.values <= band.high))[held]
    return Series(
        formula=str(formula),
        loss=loss,
        labels=seen.labels[fitted],
        begins=seen.begins[fitted] if total else None,
        t=seen.t[fitted],
        observed=noise.observed,
        predicted=mean,
        standardised=standardised if counts else noise.residuals(mean, dispersion)[0],
        sd=None if counts else dispersion,
        sd_given=not (counts or noise.estimates_dispersion),
        size=dispersion if counts and noise.estimates_dispersion else None,
        missing=seen.missing,
        early=seen.early,
        curve=curve,
        late=seen.late,
        band=band,
        held_out=HeldOut(
            rows=len(covered),
            covered=int(covered.sum()),
            labels=seen.labels[held],
            begins=seen.begins[held] if total else None,
            t=seen.t[held],
            observed=seen.values[held],
            predicted=band.predicted[held],
        ),
    )


def _loss(cost: float, series: Sequence[Series]) -> tuple[float, str]:
    if len(series) > 1 or series[0].sd is None:
        return cost, "negative log-likelihood"
    r = series[0].standardised * series[0].sd
    return float(r @ r), "sum of squares" + " of the logarithms" * (series[0].loss == "log")
