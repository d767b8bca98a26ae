"""Mesh refinement: from the errors on one mesh to the next mesh.

An interval whose error is r > 1 times its limit is split into ⌈r^(1 / (degree + 1))⌉ equal pieces,
as the error falls with that power of the width. A *kink*, where a control reaches or leaves a
limit, spoils that order, so it gets a break of its own. Errors are (intervals,); kinks are times.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.adapting.estimate import Estimate
from ocp.direct.transcription.mesh import LOOSE, Mesh
from ocp.model.events.switching import distinct
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import shorter_sides, subdivide

# The limits on the errors. Those of the objective and the constraints are fractions of tol. Those
# of the curves and the controls are fractions of √tol, as they affect the objective only to second
# order. The remainder of what `verify` allows is left for the error of the method that checks.
_OBJECTIVE, _CONSTRAINTS, _CURVES, _CONTROLS = 0.5, 0.5, 0.1, 0.2
_SAFETY = 2  # errors within this factor of their limit are refined too, as they vary by solve
_MOST_PIECES, _MOST_AT_A_CONTACT = 5, 4  # estimates on a coarse mesh are too rough to ask for more
_NARROWEST = 1e-9  # of the horizon
# A kink gets a break if its interval's error is over this fraction of the limit.
_WORTH_A_BREAK = 0.03
_KINKS_IN_AN_INTERVAL = 4  # the most that get a break; with many controls, a few serve for all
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
        # A costate jump from a tangency condition shows a missing arc, not a coarse mesh. Ask for
        # another round, which may add the arc.
        return np.asarray(found.dipoles > root / 2, dtype=float)
    shares = [count * errors for errors in added if _SAFETY * errors.sum() > 1]
    return np.asarray(_SAFETY * np.max(local + shares, axis=0))


def refined(mesh: Mesh, found: Estimate, excess: Array, tol: float, split_kinks: bool) -> Mesh:
    """The next mesh: a break at each kink that matters, and the inaccurate intervals split."""
    breaks, widths = mesh.breaks, mesh.widths
    kinks = distinct(found.kinks, breaks[0], breaks[-1])
    owner = np.searchsorted(breaks, kinks) - 1
    share = (kinks - breaks[owner]) / widths[owner]
    depth = np.minimum(share, 1 - share)
    # A kink just inside an interval makes the polynomial overshoot a limit, at any width.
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
    return mesh.with_breaks(with_kinks(split, breaks[mesh.kinds != LOOSE], kinks, chosen))


def _thinned(owner: Array) -> Array:
    """Whether each kink is among a few that are spread evenly over those of its interval."""
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    stride = np.ceil(np.bincount(owner)[owner] / _KINKS_IN_AN_INTERVAL)
    return np.asarray(rank % stride == stride // 2)


def with_kinks(breaks: Array, anchors: Array, kinks: Array, chosen: Array) -> Array:
    """Add the chosen kinks as breaks, and drop the nearby breaks that they replace.

    A break is kept if it is among the `anchors` or lies on another kink.
    """
    room = shorter_sides(breaks)[:, None]
    distance = np.abs(breaks[1:-1, None] - kinks) / room
    gives_way = (distance[:, chosen] < _NEAR_A_BREAK).any(axis=1)
    gives_way &= ~(distance[:, ~chosen] < _BESIDE_A_BREAK).any(axis=1)
    gives_way &= ~np.isin(breaks[1:-1], anchors, assume_unique=True)
    return merged(np.delete(breaks, 1 + np.flatnonzero(gives_way)), kinks[chosen])
