"""The estimates, and what a reader must know before trusting them, in words."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import bdtr, chdtrc

from ocp.ensembles.joint import Estimate
from ocp.errors import Error
from ocp.fitting.intervals import Profiles
from ocp.fitting.noise import MOST_SIZE
from ocp.fitting.observer import Observer
from ocp.fitting.posterior import Posterior
from ocp.fitting.priors import Priors
from ocp.fitting.result import Series
from ocp.formatting import listed
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.solution.negatives import negative_note_on
from ocp.solution.simulation import simulate
from ocp.solution.today import as_lived

_CORRELATED = 0.95  # a correlation past which an open interval is put down to the pair
_RIDGE = 0.99  # and past which two intervals that are closed, but very wide, are
_WIDE = 0.9  # of its larger end: an interval that spans a factor of 10, or more
_UNMOVED = 0.1  # of a prior's 95% interval: ends that move less have learnt little
_EXACT = 1e-6  # of the largest value: residuals below this are the integrator's
# Scatter is named once it is this many times what the law allows, and this unlikely by chance.
_OVERDISPERSED, _LEVEL = 1.3, 0.01
# Streaks are named from so many residuals on: by the normal quantile of that level, or where the
# correlation is as strong as this.
_FEWEST, _QUANTILE, _STREAKY = 6, 2.33, 0.7


def read_estimates(
    profiles: Profiles, ends: Array
) -> tuple[Named[Estimate], tuple[tuple[str, ...], ...], list[str]]:
    """The estimates, the groups of names that the data cannot tell apart, and notes on both."""
    likelihood, fisher, z = profiles.likelihood, profiles.fisher, profiles.best.z
    unknowns = likelihood.unknowns
    names, values = unknowns.names, _on_bounds(profiles, z)
    limits = np.column_stack([_on_bounds(profiles, side) for side in ends.T])
    limits[~np.isfinite(ends)] = np.nan
    remarks, notes = dict.fromkeys(range(len(z)), ""), []
    for i in fisher.insensitive:
        remarks[i] = "not determined"
        notes.append(
            f"The data say nothing of {names[i]}: near this fit it changes no prediction. "
            "Leave it out, or observe something that depends on it."
        )
    groups = list(fisher.groups)
    # These have only their bounds, or less, for an interval.
    closed = np.isfinite(ends) & (ends != np.column_stack([likelihood.lower, likelihood.upper]))
    unbounded = {i for i in range(len(z)) if np.isnan(limits[i]).any() or not closed[i].any()}
    unbounded -= fisher.undetermined | set(likelihood.priors.laws)
    for i in sorted(unbounded):
        tied = np.flatnonzero(np.abs(fisher.correlation[i]) > _CORRELATED).tolist()
        if len(tied) > 1 and not any(i in group for group in groups):
            groups.append(tuple(tied))
        sides = [s for s, shut in zip(("lower", "upper"), closed[i], strict=True) if not shut]
        remarks[i] = f"the data set no {' or '.join(sides)} limit"
    if unbounded:
        notes.append(
            f"The data do not pin down {listed(names[i] for i in sorted(unbounded))}: very "
            "different values fit about as well. Estimate fewer names, or observe more."
        )
    wide = np.ptp(limits, axis=1) > _WIDE * np.abs(limits).max(axis=1)
    wide[likelihood.priors.index] = False
    for i in np.flatnonzero(wide).tolist():
        tied = np.flatnonzero(wide & (np.abs(fisher.correlation[i]) > _RIDGE)).tolist()
        if len(tied) > 1 and not any(i in group for group in groups):
            groups.append(tuple(tied))
    for group in groups:
        exact = group in fisher.groups
        for i in group if exact else ():
            remarks[i] = f"confounded with {listed(names[j] for j in group if j != i)}"
        why = _combination(profiles, group, values) if exact else "one can make up for another"
        notes.append(
            f"The data cannot tell {listed(names[i] for i in group)} apart: {why}. "
            "The values shown are one choice of many. Fix one of them, and fit again."
        )
    for i in set(range(len(z))) - fisher.undetermined - unbounded:
        if z[i] in (likelihood.lower[i], likelihood.upper[i]):
            remarks[i] = "at its bound"
        elif not (closed[i].all() or likelihood.priors):
            remarks[i] = "the interval ends at a bound"
    if profiles.multimodal:
        split = listed(names[i] for i in sorted(profiles.multimodal))
        notes.append(
            f"Another optimum, with other values of {split}, fits about as well. "
            "The intervals span both; choose one with bounds."
        )
    bounds = zip(unknowns.lower.tolist(), unknowns.upper.tolist(), strict=True)
    rows = zip(names, values.tolist(), limits.tolist(), bounds, remarks.values(), strict=True)
    estimates = Named(
        (name, Estimate(value, _or_none(low), _or_none(high), bound, remark))
        for name, value, (low, high), bound, remark in rows
    )
    return estimates, tuple(tuple(names[i] for i in group) for group in groups), notes


def with_posterior(
    estimates: Named[Estimate], priors: Priors, posterior: Posterior | None
) -> tuple[Named[Estimate], list[str]]:
    """With priors, the intervals are those of the draws, stretched to a mode that lies outside."""
    if posterior is None:
        note = "There are no draws from the posterior, so the intervals are those of its profile."
        return estimates, [note + " Give a prior to each name that has none."] * bool(priors)
    notes, found = [], dict(estimates)
    doubted = "The draws, the band and the intervals" if priors else "The draws and the band"
    if posterior.approximate:
        notes.append(f"{doubted} come from the linearised model, and so are approximate.")
    if posterior.rough:
        notes.append(
            f"{doubted} are rough, and may be too narrow: parts of the posterior were hard to "
            "reach. Estimate fewer names, or give narrower priors."
        )
    for i, (name, e) in enumerate(estimates.items() if priors else ()):
        low, high = posterior.intervals[i].tolist()
        found[name] = replace(e, low=min(low, e.value), high=max(high, e.value))
        if (law := priors.laws.get(i)) is None:
            continue
        lower, upper = law.quantile(np.array([0.025, 0.975]))
        if high < lower or low > upper:
            notes.append(
                f"The data pull {name} to {e.value:.4g}, far from its prior, which has 95% between "
                f"{lower:.4g} and {upper:.4g}. One of the prior, the data and the model is wrong."
            )
        elif max(abs(low - lower), abs(high - upper)) < _UNMOVED * (upper - lower):
            found[name] = replace(found[name], note="the data add little to the prior")
    return Named(found), notes


def _or_none(number: float) -> float | None:
    return None if math.isnan(number) else number


def _on_bounds(profiles: Profiles, z: Array) -> Array:
    """The values of `z`, with no rounding left where they are on a bound."""
    likelihood, unknowns = profiles.likelihood, profiles.likelihood.unknowns
    values = np.where(z == likelihood.lower, unknowns.lower, unknowns.values(z))
    return np.where(z == likelihood.upper, unknowns.upper, values)


def _combination(profiles: Profiles, group: Sequence[int], values: Array) -> str:
    """The product, ratio, sum or difference of a pair that the predictions depend on, if any."""
    likelihood, z = profiles.likelihood, profiles.best.z
    if len(group) == 2:
        i, j = group
        (a, b), names = values[[i, j]], likelihood.unknowns.names
        # Move one by a tenth and the other to match, and see whether any prediction changes.
        step = 0.1 * a
        trials = {"*": (a * b, b / 1.1), "/": (a / b, b * 1.1)}
        trials |= {" + ": (a + b, b - step), " - ": (a - b, b + step)}
        mean = likelihood.predict(z)[0]
        for sign, (combined, other) in trials.items() if a and b else ():
            moved = values.copy()
            moved[[i, j]] = a + step, other
            there = likelihood.predictor(moved, likelihood.unknowns.slope(z))[0]
            if np.allclose(there, mean, rtol=1e-6, atol=1e-8 * np.abs(mean).max()):
                return f"they determine only {names[i]}{sign}{names[j]} = {combined:.6g}"
    return "they determine only a combination of them"


def residual_notes(name: str, series: Series, share: float) -> list[str]:
    """Where the residuals belie what the intervals assume. `share` of their freedom is left."""
    r, notes = series.standardised, []
    freedom, squares = len(r) * share, float(r @ r)
    if series.rmse <= _EXACT * np.abs(series.observed).max():
        return []
    fixed = series.loss == "poisson" or series.sd_given
    scattered = freedom >= 1 and squares > _OVERDISPERSED * freedom
    if fixed and scattered and chdtrc(freedom, squares) < _LEVEL:
        law, remedy = ("sd", "Leave it out") if series.sd_given else ("Poisson's law", "")
        notes.append(
            f"'{name}' varies {squares / freedom:.3g} times as much as {law} allows, so the "
            f"intervals are too narrow. {remedy or 'Use --loss negative-binomial'}."
        )
    if series.r_squared < 0 and series.loss == "least-squares":
        notes.append(f"The fitted model follows '{name}' less closely than a constant would.")
    # Durbin and Watson's form: in the plain one, a large first or last residual hides streaks.
    lag = 1 - float(np.sum(np.diff(r) ** 2)) / (2 * squares)
    if len(r) >= _FEWEST and lag > min(_QUANTILE / math.sqrt(len(r)), _STREAKY):
        notes.append(
            f"The residuals of '{name}' run in streaks (lag-1 correlation {lag:.2f}): the model "
            "misses the shape of the data, or their errors are not independent. The intervals "
            "allow for neither, and are too narrow."
        )
    return notes


def course_notes(fitted: Problem, end: float) -> list[str]:
    """The warning if a compartment of the fitted model turns negative before `end`."""
    with suppress(Error):
        run = simulate(as_lived(fitted).with_values(end=float(end)), tol=1e-6)
        return list(filter(None, [negative_note_on(run)]))
    return []


def setting_notes(problem: Problem, observer: Observer, series: Mapping[str, Series]) -> list[str]:
    """What the fit took for granted."""
    notes, end = [], problem.numbers.end
    if late := max(column.late for column in series.values()):
        notes.append(
            f"The table goes on past the model's end, {problem.tables.time.when(end)}, and {late} "
            "of its rows were left out. To use them, set a later end, or give a later --until."
        )
    for name, column in series.items():
        if column.t[-1] > end + 1e-9 * abs(end):
            notes.append(
                f"'{name}' was fitted up to {column.labels[-1]}, past the model's end. "
                "The fitted model keeps its end."
            )
        held = column.held_out
        if held.rows and bdtr(held.covered, held.rows, 0.95) < _LEVEL:
            notes.append(
                f"The 95% band covers only {held.covered} of the {held.rows} held-out rows of "
                f"'{name}'. Trust the forecast less than the band suggests."
            )
        if repeats := len(column.t) - len(np.unique(column.t)):
            notes.append(
                f"'{name}' repeats a time in {repeats} of its rows. Each counts as an independent "
                "measurement; if they are of different groups, choose one with --where."
            )
        if column.size == MOST_SIZE:
            notes.append(f"'{name}' varies no more than Poisson's law allows, so that law applies.")
    open_names = [name for name in problem.equations.free if name not in problem.equations.sizes]
    if free := list(filter(observer.uses, open_names)):
        notes.append(
            f"The model leaves {listed(free)} to the optimiser, and the fit used the first guess. "
            "Set a value, or estimate it."
        )
    if observer.needs_simulation:
        notes.append(
            "Each trial takes a full simulation, so the derivatives are finite differences."
        )
    elif not observer.exact:
        notes.append(
            "A formula jumps at a threshold in a state, so the derivatives are finite differences."
        )
    return notes
