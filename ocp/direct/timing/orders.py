"""Free times: solve from each promising place, and walk from order to order while that pays.

One solve keeps the events in one order, within a `Window`. Where its optimum presses two events
together, the next solve starts with them swapped. A free final time is such an event too.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ocp import progress
from ocp.direct.adapting.first import resuming
from ocp.direct.feasibility import NEGLIGIBLE, least_violation
from ocp.direct.search import Found, Plan, Search, Start
from ocp.direct.starting.starts import first_optimum, middle_guess
from ocp.errors import SolveError
from ocp.numerics.batch import Array
from ocp.rewriting.chain import Chain
from ocp.rewriting.timing.window import Window
from ocp.rewriting.trajectory import Trajectory

ROUGH_TOL = 1e-4  # enough to rank optima, and to name their values
_DOUBT = 4  # an optimum within so many rough tolerances of the best is solved in full too
_MOST_STEPS = 60  # of one walk. Its strides double, so that is far more than any range needs
_STEPS_TO_FEASIBLE = 12
_SAME_OPTIMUM = 2e-3  # of the ranges
_SAME_WAY = 0.02  # of the ranges: a walk that passes so near an earlier one would only repeat it
_PLATEAU = 100  # steps that a walk would need, at its present pace, to catch up
_EFFORT = 0.25  # of one solve among many


def from_places(search: Search, places: list[Array]) -> Plan[list[Found]]:
    """The optima from these inputs: all roughly, and then the best to the tolerance."""
    rough, found, visited = max(search.tol, ROUGH_TOL), list[Found](), list[Array]()
    for k, inputs in enumerate(places):
        progress.report("Searching the ranges of the free times", k, len(places))
        with progress.listening(None):
            chain = search.chain(inputs)
            least = min((one.objective for one in found), default=np.inf)
            first = yield replace(_start(chain, None, rough), to_beat=least)
            last = first and (yield from walked(search, first, visited, least))
        if last and all(_is_apart(last, other.inputs, _SAME_OPTIMUM) for other in found):
            found.append(last)
    if not found:
        found = [(yield from nearest_to_feasible(search, places, rough))]
    leader, *others = sorted(found, key=lambda one: one.objective)
    optima = [(yield from _to_tolerance(search, leader))]
    for other in others:
        tied = other.objective < optima[0].objective + _DOUBT * rough * optima[0].size
        optima.append((yield from _to_tolerance(search, other)) if tied else other)
    return optima


def _to_tolerance(search: Search, found: Found) -> Plan[Found]:
    if found.start.tol <= search.tol:
        return found
    if not _window(found).pressed(found.inputs).any():
        start = Start("that optimum", found.start.chain, found.solved.trajectory, search.tol)
        finer = yield replace(start, first=partial(resuming, found.solved))
        if finer and (finer := (yield from walked(search, finer))):
            return finer
    chain = search.chain(found.inputs, closed=True)
    return (yield from insisted(search, chain, search.tol, found))


def insisted(search: Search, chain: Chain, tol: float, guess: Found | None = None) -> Plan[Found]:
    """The end of the walk from the first start that leads anywhere; or a `SolveError`."""
    first = yield from first_optimum(search, chain, tol, guess.trajectory if guess else None)
    return (yield from walk(search, first, [])) or first


def walked(
    search: Search, first: Found, visited: list[Array] | None = None, least: float = np.inf
) -> Plan[Found | None]:
    """Where a `walk` ends, or None if it fails."""
    with suppress(SolveError):
        return (yield from walk(search, first, [] if visited is None else visited, least))
    return None


def walk(
    search: Search, best: Found, visited: list[Array], least: float = np.inf
) -> Plan[Found | None]:
    """Go on for as long as the optimum presses against its window.

    It ends with None where it joins a walk that has `visited` these inputs, or crosses a plateau
    far above the `least` objective so far.
    """
    if best.start.chain.window is None:
        return best
    tol, tried, stride, way = best.start.tol, {_window(best).order.name}, None, list[Array]()
    for _ in range(_MOST_STEPS):
        way.append(best.inputs)
        for chain in _neighbours(search, best, stride, tried):
            other = yield replace(_start(chain, best, tol), to_beat=least)
            if other and other.objective < best.objective:
                following, stride = other, other.inputs - best.inputs
                break
        else:
            closing, stride = _window(best).closing(best.inputs), None
            if closing is None and not _window(best).confines(best.inputs):
                visited += way
                return best
            inputs = best.inputs if closing is None else closing
            chain = search.chain(inputs, closed=True, widths=best.start.chain.options.widths)
            if best.objective > least:  # it is worth one try, and not every start
                further = yield replace(_start(chain, best, tol), to_beat=least)
                if further is None:
                    return None
                following = further
            else:
                following = yield from first_optimum(search, chain, tol, best.trajectory)
        gain, behind = best.objective - following.objective, following.objective - least
        level = (
            stride is None and closing is None and behind > _PLATEAU * max(gain, tol * best.size)
        )
        if level or not all(_is_apart(best, inputs, _SAME_WAY) for inputs in visited):
            visited += way
            return None
        best = following
    raise SolveError(
        f"The free times were still moving after {_MOST_STEPS} changes of their order. Narrow "
        "their ranges, or give a [guess].",
        best.extremal,
    )


def _window(found: Found) -> Window:
    assert found.start.chain.window is not None
    return found.start.chain.window


def _start(chain: Chain, guess: Found | None, tol: float) -> Start:
    assert chain.window is not None
    times = ", ".join(f"{time:.6g}" for time in chain.window.order.inputs[chain.window.timing])
    trajectory = chain.forward(guess.trajectory) if guess else middle_guess(chain.form)
    return Start(f"the times {times}", chain, trajectory, tol, effort=_EFFORT)


def _is_apart(found: Found, inputs: Array, share: float) -> bool:
    """Whether some free time differs from these by more than a share of its range."""
    window = _window(found)
    return bool((np.abs(found.inputs - inputs) > share * window.widths)[window.timing].any())


def _neighbours(
    search: Search, best: Found, stride: Array | None, tried: set[tuple[int, ...]]
) -> Iterator[Chain]:
    """Untried orders: twice the last `stride` on, and then beyond each phase that is shut."""
    window, numbers = _window(best), search.form.numbers
    places = list(window.crossings(best.inputs))
    if places and stride is not None:
        ahead = best.inputs + 2 * stride * (window.widths > 0)
        places.insert(0, ahead.clip(numbers.input_lower, numbers.input_upper))
    for inputs in places:
        chain = search.chain(inputs, widths=best.start.chain.options.widths)
        assert chain.window is not None
        if chain.window.order.name not in tried:
            tried.add(chain.window.order.name)
            yield chain


def nearest_to_feasible(search: Search, places: list[Array], tol: float) -> Plan[Found]:
    """Where every start has failed, insist on the place that comes nearest to feasible."""
    nearest = []
    for inputs in places if search.form.bolza.stated_constraints else ():
        nearest.append((yield from _towards_feasible(search, inputs)))
        if nearest[-1][0] < NEGLIGIBLE:
            break
    inputs = min(nearest, key=lambda pair: pair[0])[1] if nearest else places[0]
    return (yield from insisted(search, search.chain(inputs), tol))


def in_a_feasible_order(search: Search, guess: Trajectory, tol: float) -> Plan[Found | None]:
    """The optimum from a guess whose own order of events cannot meet the constraints."""
    window = search.chain(guess.inputs).window
    if window is None or not window.has_neighbours or not search.form.bolza.stated_constraints:
        return None
    violation, inputs = yield from _towards_feasible(search, guess.inputs)
    if violation >= NEGLIGIBLE:
        return None
    chain = search.chain(inputs)
    first = yield Start("the nearest feasible order of events", chain, chain.forward(guess), tol)
    return first and (yield from walked(search, first))


def _towards_feasible(search: Search, inputs: Array) -> Plan[tuple[float, Array]]:
    """The least relative violation of the constraints on a walk from here, and its place."""
    best, pending = (np.inf, inputs), [inputs]
    names = {constraint.name for constraint in search.form.bolza.constraints}
    for _ in range(_STEPS_TO_FEASIBLE):
        if not pending or best[0] < NEGLIGIBLE:
            break
        chain = search.chain(pending.pop(0))
        found, window = (yield from least_violation(chain, names, local=True)), chain.window
        if window and found is not None and found.slack < best[0] - NEGLIGIBLE:
            best = found.slack, found.trajectory.inputs[: len(inputs)]
            pending = [*window.crossings(best[1]), *[best[1]] * window.confines(best[1])]
    return best
