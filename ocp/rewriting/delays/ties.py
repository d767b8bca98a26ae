"""A delayed value is an extra control d with a constraint, its *tie*: d(t) = x(t - lag).

The *source* x is a state or a control, and before the start it is given by its history. The tie's
multiplier is ∂H/∂d. It acts on the source one lag earlier, as an *advanced term* (Göllmann, Kern
and Maurer 2009):

    a(t) = ∂H/∂d at t + lag, or 0 once t + lag is past the end

With a(t)·source added to H, and d held fixed, Pontryagin's conditions read as without delays. Both
d and a follow from the other curves of a trajectory, and are computed here as (times, delays). The
controls are ordered as (controls proper, delayed values, slacks).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.model.events.switching import distinct
from ocp.numerics.batch import Array, Batch, column, merged, used
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, gauss, times_in
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.options import Options
from ocp.rewriting.trajectory import Multipliers, Points, Trajectory

_TERMS = 6  # of the curves of d and a, at the least


class Ties(NamedTuple):
    """Each array has an entry for each delayed value."""

    columns: slice  # where they stand among the controls
    sources: NDArray[np.int64]  # positions among the states, followed by the controls
    lags: Array
    of_controls: Array  # whether the source is a control
    off: Array  # what is added to `histories`: the level of a control that has none


def delayed_columns(bolza: Bolza) -> slice:
    """Where the delayed values stand: after the controls, and before the slacks."""
    last = len(bolza.equations.controls) - int(bolza.slacks.sum())
    return slice(last - len(bolza.equations.delays), last)


@built_once
def source_positions(bolza: Bolza) -> NDArray[np.int64]:
    """The position of each source among the states, followed by the controls."""
    e = bolza.equations
    index = {name: i for i, name in enumerate((*e.states, *e.controls))}
    return np.array([index[delay.name] for delay in e.delays], dtype=np.int64)


@built_once
def ties_of(form: StandardForm) -> Ties:
    """The delays of a form, with their numbers."""
    e, numbers, sources = form.equations, form.numbers, source_positions(form.bolza)
    lags = _lags(form.bolza)(numbers.inputs[None])[0][0]
    off = np.append(numbers.initial, numbers.off)[sources] * [d.history is None for d in e.delays]
    return Ties(delayed_columns(form.bolza), sources, lags, sources >= len(e.states), off)


@built_once
def _lags(bolza: Bolza) -> Batch:
    e = bolza.equations
    return Batch("lags", [e.p], [column(delay.lag for delay in e.delays)])


def histories(bolza: Bolza) -> ca.SX:
    """In t and p, each delayed value while t - lag is before the start; constant from then on."""
    e = bolza.equations
    return column(
        ca.SX(0)
        if d.history is None
        else ca.substitute(d.history, e.t, ca.fmin(e.t + bolza.ahead - d.lag, e.start))
        for d in e.delays
    )


@built_once
def _histories(bolza: Bolza) -> Batch:
    return Batch("histories", [bolza.equations.t, bolza.equations.p], [histories(bolza)])


def history_values(form: StandardForm, t: Array, inputs: Array) -> Array:
    """`histories` at times `t`, (times, delays)."""
    return np.asarray(_histories(form.bolza)(t, inputs)[0] + ties_of(form).off)


def delayed_values(form: StandardForm, trajectory: Trajectory, t: Array) -> Array:
    """(times, delays), from the states and the controls proper."""
    ties, numbers, start = ties_of(form), form.numbers, trajectory.breaks[0]
    values, own = np.empty((len(t), len(ties.lags))), slice(ties.columns.start)
    for lag in set(ties.lags.tolist()):
        earlier, alike = np.maximum(t - lag, start), ties.lags == lag
        sources = trajectory.states(earlier)
        if ties.of_controls[alike].any():
            u = trajectory.controls.only(own)(earlier)
            sources = np.hstack([sources, np.clip(u, numbers.lower[own], numbers.upper[own])])
        values[:, alike] = sources[:, ties.sources[alike]]
    before = t[:, None] - ties.lags < start
    if before.any():
        values[before] = history_values(form, t, trajectory.inputs)[before]
    return values


@built_once
def curved_delays(bolza: Bolza) -> list[int]:
    """The delayed controls in which H is not linear."""
    e = bolza.equations
    terms = column([e.f, bolza.running, bolza.integrands, bolza.path])
    total = ca.dot(ca.SX.sym("weights", terms.numel()), terms)
    controls = np.flatnonzero(source_positions(bolza) >= len(e.states)).tolist()
    return [k for k in controls if used(ca.gradient(total, e.delayed[k]), e.delayed[k]).any()]


def advanced_factors(bolza: Bolza) -> ca.SX:
    """What each advanced term multiplies in H: the sources, then u²/2 for `curved_delays`.

    The squares give H its second derivative in a delayed control, which would otherwise seem to
    enter linearly.
    """
    e = bolza.equations
    if not e.delays:
        return column([])
    sources = ca.vertsplit(column([e.x, e.u]))
    factors = [sources[i] for i in source_positions(bolza)]
    return column([*factors, *(factors[k] ** 2 / 2 for k in curved_delays(bolza))])


@built_once
def _advanced(bolza: Bolza) -> Batch:
    """`Points` at t + lag -> the advanced terms at t."""
    e, curved = bolza.equations, curved_delays(bolza)
    lam = ca.SX.sym("lam", len(e.states))
    m = ca.SX.sym("m", bolza.q.numel() + len(bolza.path_constraints))
    h = bolza.running + ca.dot(lam, e.f) + ca.dot(m, column([bolza.integrands, bolza.path]))
    h_d = ca.vertsplit(ca.gradient(h, e.delayed))
    h_dd = [ca.gradient(h_d[k], e.delayed[k]) for k in curved]
    for k, second in zip(curved, h_dd, strict=True):
        h_d[k] -= second * e.delayed[k]
    return Batch("advanced", [e.t, e.x, e.u, e.p, lam, m], [column([*h_d, *h_dd])])


def points_at(form: StandardForm, trajectory: Trajectory, t: Array) -> Points:
    """The arguments of H at any times, with exact delayed values and no advanced terms."""
    points = replace(trajectory, advanced=None).points_at(t, form.numbers)
    points.u[:, ties_of(form).columns] = delayed_values(form, trajectory, t)
    return points


def tie_multipliers(form: StandardForm, trajectory: Trajectory, t: Array) -> Array:
    """dH/dd, (times, delays)."""
    points, curved = points_at(form, trajectory, t), curved_delays(form.bolza)
    h_d, h_dd = np.split(_advanced(form.bolza)(*points)[0], [len(form.equations.delays)], 1)
    h_d[:, curved] += h_dd * points.u[:, ties_of(form).columns][:, curved]
    return h_d


def curvatures(form: StandardForm, trajectory: Trajectory, t: Array) -> Array:
    """d²H/dd², (times, `curved_delays`). That of the running cost, if there are no costates."""
    if trajectory.costates is None:
        bolza, breaks = form.bolza, trajectory.breaks
        blank = np.zeros(bolza.q.numel()), np.empty(0), breaks, len(bolza.path_constraints)
        costates = Curve(breaks, 0 * trajectory.states.coefficients)
        trajectory = replace(
            trajectory, costates=costates, multipliers=Multipliers.without_paths(*blank)
        )
    terms = _advanced(form.bolza)(*points_at(form, trajectory, t))[0]
    return terms[:, len(form.equations.delays) :]


def history_gradient(form: StandardForm, trajectory: Trajectory) -> Array:
    """The part of the objective's gradient by the inputs that comes through the histories."""
    e, (s, weights) = form.equations, trajectory.quadrature()
    t, multiplier = times_in(trajectory.breaks, s).ravel(), ca.SX.sym("price", len(e.delays))
    gradient = ca.gradient(ca.dot(multiplier, histories(form.bolza)), e.p)
    before = t[:, None] - ties_of(form).lags < trajectory.breaks[0]
    given = (t, trajectory.inputs, before * tie_multipliers(form, trajectory, t))
    return np.asarray(weights @ Batch("slope", [e.t, e.p, multiplier], [gradient])(*given)[0])


def advanced_terms(form: StandardForm, trajectory: Trajectory, t: Array) -> Array:
    """(times, `advanced_factors`)."""
    lags = ties_of(form).lags
    lags = np.append(lags, lags[curved_delays(form.bolza)])
    terms = np.zeros((len(t), len(lags)))
    for lag in set(lags.tolist()):
        if (in_horizon := t + lag < trajectory.breaks[-1]).any():
            later = _advanced(form.bolza)(*points_at(form, trajectory, t[in_horizon] + lag))[0]
            terms[np.ix_(in_horizon, lags == lag)] = later[:, lags == lag]
    return terms


def exact_points(form: StandardForm, trajectory: Trajectory, s: Array) -> Points:
    """`trajectory.points`, with d and a read off their sources and not off their own curves."""
    if not form.equations.delays:
        return trajectory.points(s, form.numbers)
    t = times_in(trajectory.breaks, s).ravel()
    points = points_at(form, trajectory, t)
    return points._replace(m=np.hstack([points.m, advanced_terms(form, trajectory, t)]))


def with_delayed(form: StandardForm, trajectory: Trajectory) -> Trajectory:
    """The trajectory with the curves of d and a made afresh. It may have had other delays."""
    if not form.equations.delays:
        return trajectory
    breaks, columns = trajectory.breaks, ties_of(form).columns
    nodes = gauss(max(trajectory.controls.terms, trajectory.states.terms, _TERMS))[0]
    values = delayed_values(form, trajectory, times_in(breaks, nodes).ravel())
    delayed = Curve.through(breaks, nodes, values.reshape(len(breaks) - 1, len(nodes), -1))
    u = trajectory.controls.coefficients
    u = np.pad(u, ((0, 0), (0, len(nodes) - u.shape[1]), (0, 0)))
    slacks = u[..., u.shape[2] - int(form.bolza.slacks.sum()) :]
    u = np.concatenate([u[..., : columns.start], delayed.coefficients, slacks], axis=2)
    return with_advanced(form, replace(trajectory, controls=Curve(breaks, u)))


def with_advanced(form: StandardForm, trajectory: Trajectory) -> Trajectory:
    """The trajectory with the curves of a made afresh, if it has delays and costates."""
    if not form.equations.delays or trajectory.costates is None:
        return trajectory
    breaks, nodes = trajectory.breaks, gauss(max(trajectory.costates.terms, _TERMS))[0]
    terms = advanced_terms(form, trajectory, times_in(breaks, nodes).ravel())
    terms = terms.reshape(len(breaks) - 1, len(nodes), -1)
    return replace(trajectory, advanced=Curve.through(breaks, nodes, terms))


def with_echoes(breaks: Array, times: Array, shifts: Array) -> Array:
    """The breaks, and each of `times` moved by each of `shifts`."""
    echoes = distinct(np.add.outer(times, merged(shifts)).ravel(), breaks[0], breaks[-1])
    after = np.searchsorted(breaks, echoes)
    gap = np.minimum(echoes - breaks[after - 1], breaks[after] - echoes)
    return merged(breaks, echoes[gap > 1e-10 * np.ptp(breaks)])


def tied(form: StandardForm, trajectory: Trajectory, backward: bool = False) -> Trajectory:
    """`with_delayed`, on breaks between which d is one polynomial; a too, if `backward`."""
    if not form.equations.delays:
        return trajectory
    lags, mesh = ties_of(form).lags, trajectory.solver_breaks
    breaks = with_echoes(trajectory.breaks, mesh, np.append(lags, -lags) if backward else lags)
    return with_delayed(form, replace(trajectory.on(breaks), mesh=mesh))


class DelayedValues:
    """A rewrite that keeps the form, and recomputes the delayed values in both directions."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        return bool(form.equations.delays)

    def __init__(self, original: StandardForm, options: Options) -> None:
        self.form = original

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """On the same breaks."""
        return with_delayed(self.form, trajectory)

    def back(self, trajectory: Trajectory) -> Trajectory:
        """On breaks that follow the delayed values exactly."""
        return tied(self.form, trajectory)
