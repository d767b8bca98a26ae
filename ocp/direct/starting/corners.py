"""Continuation in the rounding of corners: solve with wide ones, and narrow them in steps."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ocp.direct.adapting.first import resuming
from ocp.direct.outcomes import NotConverged
from ocp.direct.search import Found, Plan, Search, Start
from ocp.numerics.curve import Curve, gauss, times_in
from ocp.rewriting.rounding import NARROWING, excursions
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.admissibility import jump_along

_SHARES = 0.3 * NARROWING ** np.arange(7)  # of a corner's `excursions`
_NARROW = 1e-4  # with less rounding than this, the costates too are those of the sharp corner
_WHILE_WIDE = 1e-3  # the loosest tolerance, for an optimum that is only the next guess
_FINER = 0.03  # each solve's tolerance, over what the last one was out by
_EFFORT, _SHARP_EFFORT = 0.25, 0.05


def with_rounded_corners(search: Search, failed: Start) -> Plan[Found | None]:
    """The optimum from a start that has just failed, if its path crosses a corner."""
    form, failure = search.form, search.failures[-1].failure
    if not (form.equations.kinks or form.equations.jumps):
        return None
    guess, stopped = (failed.chain.back(t) for t in (failed.guess, failure.iterate.trajectory))
    scales = np.maximum(excursions(form, guess), excursions(form, stopped))
    if not scales.any() or jump_along(form, guess) or jump_along(form, stopped):
        return None  # a real jump is no corner, and an optimum across it would be refused
    guess = guess if isinstance(failure, NotConverged) else stopped
    tol, found, answer = max(failed.tol, _WHILE_WIDE), None, None
    for share in _SHARES:
        name = f"the same, with corners rounded over {share:.0e} of their range"
        start = search.start(name, guess, tol, widths=tuple((share * scales).tolist()))
        if (found := (yield _after(found, replace(start, effort=_EFFORT, wider=found)))) is None:
            break
        guess = _predicted(found)
        if found.error <= failed.tol and tol == failed.tol:
            if tol > search.tol or (answer is not None and share < _NARROW):
                return found
            if answer is None:  # from so near, Newton's method may pass the corner itself
                start = search.start("that, with the corners sharp", guess, tol)
                if sharp := (yield _after(found, replace(start, effort=_SHARP_EFFORT))):
                    return sharp
            answer = found
        tol = max(failed.tol, min(tol, _FINER * found.error))
        scales = np.where(scales > 0, scales, excursions(form, guess))
    return answer


def _predicted(found: Found) -> Trajectory:
    """The secant predictor of continuation. On a corner the optimum is linear in the width.

    Without it, a path that stays on the corner would start outside the next, narrower rounding.
    """
    latest, wider = found.trajectory, (found.start.wider or found).trajectory
    if not found.stays_on_a_corner or (wider.inputs != latest.inputs).any():
        return latest

    def onward(curve: Curve, before: Curve) -> Curve:
        nodes = gauss(curve.terms)[0]
        now, t = curve.local(nodes), times_in(curve.breaks, nodes)
        change = now - before(t.ravel()).reshape(now.shape)
        return Curve.through(curve.breaks, nodes, now + NARROWING * change)

    states, controls = onward(latest.states, wider.states), onward(latest.controls, wider.controls)
    return replace(latest, states=states, controls=controls)


def _after(last: Found | None, start: Start) -> Start:
    """The start on the arcs of the `last` optimum, unless a change of time has moved them."""
    if last is None or start.chain.window is not None:
        return start
    return replace(start, first=partial(resuming, last.solved))
