"""From the errors on one mesh to the next mesh."""

from __future__ import annotations

import numpy as np

from ocp.direct.adapting.estimate import Estimate
from ocp.direct.transcription.mesh import LOOSE, Mesh
from ocp.model.events.switching import distinct
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import shorter_sides, subdivide

# What each error may be: a share of tol, or of its root for the curves, which the objective feels
# only to second order. The rest of what `verify` allows is room for the second method's error.
_OBJECTIVE, _CONSTRAINTS, _CURVES, _CONTROLS = 0.5, 0.5, 0.1, 0.2
_SAFETY = 2  # what is near its limit is refined too, as the next solve shifts the errors a little
_MOST_PIECES, _MOST_AT_A_CONTACT = 5, 4  # estimates on a coarse mesh are too rough to ask for more
_NARROWEST = 1e-9  # of the horizon
_WORTH_A_BREAK = 0.03  # the excess error of an interval at which a kink in it gets a break
_KINKS_IN_AN_INTERVAL = 4  # many controls have many kinks, and a few breaks serve them all
# A kink's distance from a break, in widths of an interval.
_ON_A_BREAK, _BESIDE_A_BREAK, _NEAR_A_BREAK = 1e-3, 1e-2, 0.3


def excess_errors(found: Estimate, tol: float, with_controls: bool = True) -> Array:
    """How many times too large each interval's errors are; all 0 once they are small enough."""
    root, count = np.sqrt(tol), len(found.gap)
    local = [found.states / (_CURVES * root), found.violation / (_CONSTRAINTS * tol)]
    added = [(found.residual + found.gap + found.rest / count) / (_OBJECTIVE * tol)]
    if with_controls:
        local.append(found.costates / (_CURVES * root))
        added.append(found.controls / (_CONTROLS * root))
    if max(np.max(local), np.max(np.sum(added, axis=1))) <= 1:
        # No finer mesh removes a dipole, but a further round may add the arcs that do.
        return np.asarray(found.dipoles > root / 2, dtype=float)
    shares = [count * errors for errors in added if _SAFETY * errors.sum() > 1]
    return np.asarray(_SAFETY * np.max(local + shares, axis=0))


def refined(mesh: Mesh, found: Estimate, excess: Array, tol: float, split_kinks: bool) -> Mesh:
    """Put a break on each kink, which is worth more than many nodes, and split what else errs."""
    breaks, widths = mesh.breaks, mesh.widths
    kinks = distinct(found.kinks, breaks[0], breaks[-1])
    owner = np.searchsorted(breaks, kinks) - 1
    share = (kinks - breaks[owner]) / widths[owner]
    depth = np.minimum(share, 1 - share)
    # A kink a hair inside an interval makes its polynomial overshoot a limit, however short it is.
    misplaced = (depth > _ON_A_BREAK) | (found.violation[owner] > _CONSTRAINTS * tol) & (
        depth > tol
    )
    chosen = (excess[owner] > _WORTH_A_BREAK) & misplaced & _thinned(owner)

    by_order = np.ceil(excess ** (1 / (mesh.degree + 1))).clip(2, _MOST_PIECES)
    # Where a path constraint starts to bind, its violation falls only as the square of the width.
    by_contact = np.ceil(np.sqrt(found.violation / (_CONSTRAINTS * tol))).clip(
        1, _MOST_AT_A_CONTACT
    )
    pieces = np.maximum(np.where(excess > 1, by_order, 1), by_contact)
    if not split_kinks:
        explained = owner[chosen & (depth > _BESIDE_A_BREAK)]
        pieces[explained[found.costates[explained] < _CURVES * np.sqrt(tol)]] = 1
    pieces[widths < _NARROWEST * (breaks[-1] - breaks[0])] = 1
    split = subdivide(breaks, pieces.astype(int))
    return mesh.with_breaks(_with_kinks(split, breaks[mesh.kinds != LOOSE], kinks, chosen))


def _thinned(owner: Array) -> Array:
    """Whether each kink is among a few that are spread evenly over those of its interval."""
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    stride = np.ceil(np.bincount(owner)[owner] / _KINKS_IN_AN_INTERVAL)
    return np.asarray(rank % stride == stride // 2)


def _with_kinks(breaks: Array, anchors: Array, kinks: Array, chosen: Array) -> Array:
    """A loose break gives way to a chosen kink close by, unless it marks a kink of its own."""
    room = shorter_sides(breaks)[:, None]
    distance = np.abs(breaks[1:-1, None] - kinks) / room
    gives_way = (distance[:, chosen] < _NEAR_A_BREAK).any(axis=1)
    gives_way &= ~(distance[:, ~chosen] < _BESIDE_A_BREAK).any(axis=1)
    gives_way &= ~np.isin(breaks[1:-1], anchors, assume_unique=True)
    return merged(np.delete(breaks, 1 + np.flatnonzero(gives_way)), kinks[chosen])
