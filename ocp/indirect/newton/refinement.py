"""The errors of a grid, and the finer grid that they call for.

The passes' error is measured by halving each step. That of the controls' knots is what a control
could still gain between them, to first order in dH/du.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.indirect.newton.backward import Adjoint, Linearised, Prices
from ocp.indirect.newton.descent import Iterate
from ocp.indirect.newton.forward import PARABOLA, POINTS, Pass, forward
from ocp.indirect.newton.functions import functions_of
from ocp.indirect.newton.grid import Grid
from ocp.indirect.newton.scales import no_rounding
from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.switching import distinct
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import distances, subdivide
from ocp.optimality.conditions import summit
from ocp.rewriting.delays.ties import ties_of

_ORDER = 4  # of the Runge-Kutta formula
_MOST_PIECES = 4  # into which a step is split at once
_ROUGH = 2e-3  # of a state: the error that any one step may have
_FLOOR = 1e-3  # of its peak: a smaller state is measured against this
_LEAST_PRICE = 0.1  # of the objective, for all of a limit that binds: it must be kept even if cheap
_BINDS = 1e-2  # a constraint within this share of its limit
MIXED = 5.0  # times as much may a limit on a control be missed, as it does not add up in a state
_BULK = 0.85  # the intervals that are split hold this share of the possible gain
_GRADING = 0.9  # a neighbour is split too if it is longer than this share of the interval
_SNAP = 0.3  # of half an interval: a new knot takes a node that is this near


class Errors(NamedTuple):
    """Relative to the objective, but for `overshoot`, which is relative to each limit."""

    passes: Array  # (steps,)
    objective: float  # what halving all steps, and leaving the corners sharp, does to it
    overshoot: Array  # (steps,): of the path constraints, between the nodes
    knots: list[Array]  # for each control, by interval


def halved(swept: Pass) -> tuple[Array, Array]:
    """By step: what two half steps add beyond the whole one; and the constraints halfway."""
    f, steps, x = functions_of(swept.grid.form.bolza), swept.steps, swept.x[:, 0]
    n, gains = f.states, -swept.gains
    for points in (POINTS / 2, (1 + POINTS) / 2):
        weights = np.vander(points, 3, increasing=True) @ PARABOLA
        given = [steps.widths[:, None] / 2, steps.times @ weights.T, weights @ swept.u]
        found = f.each_step(x, np.hstack([a.reshape(len(x), -1) for a in given]), swept.p)
        _, x, gained, path = np.split(found, [5 * n, 6 * n, 6 * n + f.totals], axis=1)
        gains = gains + gained
    return np.hstack([x - swept.x[:, -1], gains]) * (steps.widths > 0)[:, None], path


def on_half_steps(swept: Pass) -> Pass:
    """The same policy with twice the steps, and with its corners as they are."""
    grid = with_pieces(swept, np.full(len(swept.x), 2))
    return forward(grid, swept.z, no_rounding(grid.form))


def rough_pieces(swept: Pass) -> Array:
    """Into how many pieces to split each step, so that the states are roughly right."""
    n, x = swept.x.shape[2], np.abs(swept.x[:, [0, -1]]).max(axis=1)
    if not np.isfinite(x).all():
        return np.full(len(x), 2)
    sizes = np.maximum(x, _FLOOR * x.max(axis=0)) + np.finfo(float).tiny
    return _pieces((np.abs(halved(swept)[0][:, :n]) / sizes).max(axis=1) / _ROUGH, _ORDER + 1)


def _pieces(excess: Array, order: int) -> Array:
    excess = np.nan_to_num(np.maximum(excess, 1.0), nan=2.0)
    return np.asarray(np.ceil(excess ** (1 / order)).clip(1, _MOST_PIECES).astype(int))


def errors_of(iterate: Iterate) -> Errors:
    """Measure an iterate that has settled."""
    swept, scales, prices = iterate.swept, iterate.scales, iterate.prices
    bolza, linearised = swept.grid.form.bolza, Linearised(swept)
    path_sizes, end_sizes = np.split(scales.constraints, [swept.path.shape[1]])
    missed, halfway = halved(swept)

    binds = swept.path > -_BINDS * path_sizes
    least = _LEAST_PRICE * scales.objective
    dearer = Prices(
        prices.path + least * binds / np.maximum(binds.sum(axis=0), 1) / path_sizes,
        prices.ends + least * (swept.ends > -_BINDS * end_sizes) / end_sizes,
    )
    passes = np.abs((missed * linearised.adjoint(dearer).outputs[:, 1]).sum(axis=1))

    after = np.vstack([swept.path[1:], swept.path[-1:]])
    after = np.where(swept.steps.widths[:, None] > 0, after, swept.path)
    points = np.stack([swept.path, halfway, after], axis=1) / path_sizes
    points = np.where(bolza.path_equalities, np.abs(points), points)
    overshoot = summit(points) - np.maximum(points[:, ::2].max(axis=1), 0)
    overshoot /= np.where(bolza.on_states, 1.0, MIXED)

    check = on_half_steps(swept)
    gains = _possible_gains(swept, linearised, linearised.adjoint(prices))
    return Errors(
        passes / scales.objective,
        abs(check.objective - swept.objective) / scales.objective,
        overshoot.max(axis=1, initial=0.0),
        [gain / scales.objective for gain in gains],
    )


def _possible_gains(swept: Pass, linearised: Linearised, adjoint: Adjoint) -> list[Array]:
    """|dH/du| times how far the control could go: as far as it bends nearby, within its bounds."""
    grid, steps, numbers, found = swept.grid, swept.steps, swept.grid.form.numbers, list[Array]()
    gradient = adjoint.total[:, linearised.controls].reshape(len(swept.x), 2, -1)
    # A constraint's multiplier at a node belongs to the steps on both sides.
    at_nodes = gradient[1:, 0] + gradient[:-1, 1]
    for i, knots in enumerate(grid.knots):
        if not len(knots):
            found.append(np.empty(0))
            continue
        widths, values = np.diff(knots), swept.z[grid.offsets[i] : grid.offsets[i + 1]]
        slopes = np.diff(values) / np.where(widths > 0, widths, np.inf)
        turns = np.pad(np.abs(np.diff(slopes)), 1, mode="edge")
        bend = np.minimum((turns[1:] + turns[:-1]) * widths / 4, np.ptp(values))
        k, u, slope = steps.left[1:, i] - grid.offsets[i], swept.u[1:, 0, i], at_nodes[:, i]
        room = np.where(slope > 0, u - numbers.lower[i], numbers.upper[i] - u)
        found.append(np.bincount(k, np.abs(slope) * np.minimum(room, bend[k]), len(widths)))
    return found


def with_pieces(swept: Pass, pieces: Array) -> Grid:
    """The grid with each step of the pass in so many pieces."""
    grid, nodes = swept.grid, swept.steps.nodes
    middles = (swept.steps.times[:, 1] - nodes[0]) / np.ptp(nodes)
    own = np.ones(len(grid.nodes) - 1, int)
    np.maximum.at(own, np.searchsorted(grid.nodes, middles) - 1, pieces)
    return replace(grid, nodes=subdivide(grid.nodes, own))


def with_finer_steps(swept: Pass, errors: Errors, tol: float) -> Grid:
    """The grid on which each error of the passes should be within `tol`."""
    pieces = np.maximum(rough_pieces(swept), _pieces(2 * errors.overshoot / tol, 2))
    if errors.passes.sum() > tol:
        pieces = np.maximum(pieces, _pieces(len(pieces) * errors.passes / tol, _ORDER))
    elif errors.objective > 2 * tol:  # from what no single step shows, such as delayed values
        pieces = np.maximum(pieces, 2)
    return with_pieces(swept, pieces)


def promising_intervals(errors: Errors) -> list[Array]:
    """For each control, the intervals that hold the bulk of the possible gain."""
    gains = np.sort(np.concatenate([[0.0], *errors.knots]))
    least = gains[np.searchsorted(np.cumsum(gains), (1 - _BULK) * gains.sum())]
    return [(gain >= least) & (gain > 0) for gain in errors.knots]


def intervals_of(swept: Pass, steps: Array) -> list[Array]:
    """For each control, whether an interval holds any of these steps."""
    grid = swept.grid
    return [
        np.isin(grid.offsets[i] + np.arange(len(knots) - 1), swept.steps.left[steps, i])
        for i, knots in enumerate(grid.knots)
    ]


def with_more_knots(grid: Grid, intervals: list[Array], horizon: float) -> Grid:
    """The grid with these intervals halved; and their longer neighbours, so a switch can move."""
    nodes, all_knots = grid.nodes, []
    for knots, chosen in zip(grid.knots, intervals, strict=True):
        widths = np.diff(knots)
        beside = np.pad(np.where(chosen & (widths > 0), widths, np.inf), 1, constant_values=np.inf)
        split = (chosen | (widths > _GRADING * np.minimum(beside[2:], beside[:-2]))) & (widths > 0)
        halves = widths[split] / 2
        new = knots[:-1][split] + halves
        nearest = nodes[np.abs(new[:, None] - nodes).argmin(axis=1)]
        new = np.where(distances(new, nodes) < _SNAP * halves, nearest, new)
        nodes = merged(nodes, new)
        all_knots.append(np.sort(np.append(knots, new)))
    return with_inner_nodes(replace(grid, knots=tuple(all_knots), nodes=nodes), horizon)


def with_inner_nodes(grid: Grid, horizon: float) -> Grid:
    """The grid with a node one lag after each knot, and with two steps or more between knots.

    A delayed control must not bend inside a step, or the descent would profit from the error of
    quadrature. The two steps show what a further knot would gain.
    """
    nodes, ties = grid.nodes, ties_of(grid.form)
    for source, lag in zip(
        ties.sources[ties.of_controls], ties.lags[ties.of_controls], strict=True
    ):
        echoes = distinct(
            grid.knots[source - len(grid.form.equations.states)] + lag / horizon, 0, 1
        )
        nodes = merged(nodes, echoes[distances(echoes, nodes) > SAME_TIME])
    pieces = np.ones(len(nodes) - 1, int)
    for knots in grid.knots:
        place = np.searchsorted(nodes, knots)
        pieces[place[:-1][np.diff(place) == 1]] = 2
    return replace(grid, nodes=subdivide(nodes, pieces))


def moved(iterate: Iterate, grid: Grid) -> Iterate:
    """The same policy and multipliers on a finer grid."""
    old, parts = iterate.swept, []
    for i, values in enumerate(np.split(old.z, old.grid.offsets[1:])):
        if i < len(grid.knots) and len(grid.knots[i]):
            new_times, old_times = (g.decision_times(i, 0.0, 1.0) for g in (grid, old.grid))
            values = np.interp(new_times, old_times, values)
        parts.append(values)
    new = forward(grid, np.concatenate(parts), old.p[len(old.inputs) :])

    # A step's multiplier stands for the time up to halfway to its neighbours.
    old_edges, new_edges = (_edges(swept) for swept in (old, new))
    path = iterate.multipliers[: old.path.size].reshape(old.path.shape)[old.steps.names]
    masses = np.empty(new.path.shape)
    for j, column in enumerate(path.T):
        so_far = np.append(0.0, np.cumsum(column))
        masses[new.steps.names, j] = np.diff(np.interp(new_edges, old_edges, so_far))
    multipliers = np.append(masses, iterate.multipliers[old.path.size :])
    return replace(iterate, swept=new, multipliers=multipliers, duals=None)


def _edges(swept: Pass) -> Array:
    nodes = swept.steps.nodes
    return np.append(nodes[0], (nodes[1:] + nodes[:-1]) / 2)
