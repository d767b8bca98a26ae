"""Free times: solve from each promising place, and walk from order to order while that pays."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ocp import progress
from ocp.direct.attempt import solve_from
from ocp.direct.feasibility import NEGLIGIBLE, check_fixed_start, least_violation
from ocp.direct.outcomes import Failure
from ocp.direct.run import Run
from ocp.direct.solver import distinct_optima, first_optimum
from ocp.direct.starting.starts import middle_guess
from ocp.direct.timing.screening import placed, promising
from ocp.direct.timing.slivers import without_slivers
from ocp.direct.timing.window import Window
from ocp.errors import SolveError
from ocp.numerics.batch import Array
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.chain import Chain
from ocp.rewriting.timing.events import gaps_of
from ocp.rewriting.trajectory import Extremal, Pool, Trajectory

log = logging.getLogger("ocp")

_ROUGH_TOL = 1e-4  # enough to rank optima, and to name their values
_DOUBT = 4  # an optimum within so many rough tolerances of the best is solved in full too
_MOST_STEPS = 60  # of one walk. Its strides double, so that is far more than any range needs
_STEPS_TO_FEASIBLE = 12
_SAME_OPTIMUM = 2e-3  # of the ranges
_SAME_WAY = 0.02  # of the ranges: a walk that passes so near an earlier one would only repeat it


@dataclass(frozen=True, eq=False)
class _Found:
    """An optimum within a window, in the terms of the original form."""

    window: Window
    extremal: Extremal

    @property
    def inputs(self) -> Array:
        return self.extremal.trajectory.inputs

    def is_apart(self, inputs: Array, share: float = _SAME_OPTIMUM) -> bool:
        """Whether some free time differs from these by more than a share of its range."""
        apart = np.abs(self.inputs - inputs) > share * self.window.widths
        return bool(apart[self.window.timing].any())


def solve_free_times(
    form: StandardForm,
    pools: tuple[Pool, ...],
    method: str,
    tol: float,
    guess: Trajectory | None,
    starts: int,
    seed: int,
) -> list[Extremal]:
    """As `solve_direct`. With a guess, only the optimum near it is looked for."""
    check_fixed_start(form)
    search, rough = _Search(form, pools, method), max(tol, _ROUGH_TOL)
    places = promising(form) if guess is None else [guess.inputs]
    shares = np.random.default_rng(seed).uniform(size=(starts - 1, len(gaps_of(form.bolza).inputs)))
    places += [placed(form, row) for row in shares]
    found: list[_Found] = []
    for k, inputs in enumerate(places):
        progress.report("Searching the ranges of the free times", k, len(places))
        with progress.listening(None):
            first = search.attempt(Window(form, inputs), rough, guess if k == 0 else None)
            last = first and search.explore(first, rough)
        found += [last] if last and all(last.is_apart(other.inputs) for other in found) else []
    if not found:
        found = [*search.walk(search.recover(places, rough), rough)][-1:]
    leader, *others = sorted(found, key=lambda one: one.extremal.objective)
    optima = [search.refined(leader, tol)]
    doubt = _DOUBT * rough * sizes_of(form, optima[0].trajectory).objective
    for other in others:
        tied = other.extremal.objective < optima[0].objective + doubt
        optima.append(search.refined(other, tol) if tied else _finished(other))
    optima = [replace(one, iterations=search.iterations) for one in optima]
    return distinct_optima(form, optima, tol)


def near_guess(
    form: StandardForm, pools: tuple[Pool, ...], method: str, tol: float, guess: Trajectory
) -> Extremal | None:
    """The optimum that one walk from the guess leads to. Nothing else is tried if it fails."""
    search = _Search(form, pools, method)
    first = search.attempt(Window(form, guess.inputs), tol, guess)
    last = first and search.explore(first, tol)
    return replace(_finished(last), iterations=search.iterations) if last else None


def _finished(found: _Found) -> Extremal:
    return replace(
        found.extremal, trajectory=without_slivers(found.window, found.extremal.trajectory)
    )


@dataclass
class _Search:
    form: StandardForm
    pools: tuple[Pool, ...]
    method: str
    iterations: int = 0
    visited: list[Array] = field(default_factory=list)

    def attempt(self, window: Window, tol: float, guess: Trajectory | None) -> _Found | None:
        """One solve from one guess, if that leads to an optimum."""
        log.info("Start from the times %s", window.order.inputs[window.timing])
        chain = Chain(window.clock.form, self.pools)
        start = chain.forward(window.clock.forward(guess)) if guess else middle_guess(chain.form)
        try:
            return self._found(window, chain, solve_from(Run(chain.form, self.method, tol), start))
        except Failure as failure:
            log.info("  No optimum: %s", failure)
            return None

    def insist(self, window: Window, tol: float, guess: Trajectory | None) -> _Found:
        """The optimum from any of the solver's starts, or a `SolveError` that says why not."""
        chain = Chain(window.clock.form, self.pools)
        start = guess and chain.forward(window.clock.forward(guess))
        try:
            return self._found(window, chain, first_optimum(chain.form, self.method, tol, start))
        except SolveError as error:
            last = error.last and self._found(window, chain, error.last).extremal
            raise SolveError(str(error), last) from None

    def _found(self, window: Window, chain: Chain, extremal: Extremal) -> _Found:
        self.iterations += extremal.iterations
        trajectory = window.back(chain.back(extremal.trajectory))
        return _Found(window, replace(extremal, trajectory=trajectory))

    def explore(self, first: _Found, tol: float) -> _Found | None:
        """Where a walk ends, unless it joins an earlier one or comes to nothing."""
        known, last = list(self.visited), None
        try:
            for step in self.walk(first, tol):
                if last and not all(last.is_apart(inputs, _SAME_WAY) for inputs in known):
                    return None
                self.visited.append((last := step).inputs)
        except SolveError as error:
            log.info("  No optimum: %s", error)
            self.visited = known
            return None
        return last

    def walk(self, best: _Found, tol: float) -> Iterator[_Found]:
        """Each optimum on the way, for as long as it presses against its window."""
        tried, stride = {best.window.order.name}, None
        for _ in range(_MOST_STEPS):
            yield best
            window, guess = best.window, best.extremal.trajectory
            for neighbour in self._neighbours(best, stride, tried):
                other = self.attempt(neighbour, tol, guess)
                if other and other.extremal.objective < best.extremal.objective:
                    best, stride = other, other.inputs - best.inputs
                    break
            else:
                closing, stride = window.closing(best.inputs), None
                if closing is None and not window.confines(best.inputs):
                    return
                inputs = best.inputs if closing is None else closing
                best = self.insist(Window(self.form, inputs, closed=True), tol, guess)
        raise SolveError(
            f"The free times were still moving after {_MOST_STEPS} changes of their order. Narrow "
            "their ranges, or give a [guess].",
            best.extremal,
        )

    def _neighbours(
        self, best: _Found, stride: Array | None, tried: set[tuple[int, ...]]
    ) -> Iterator[Window]:
        """Untried orders: twice the last `stride` on, and then beyond each phase that is shut."""
        places, numbers = list(best.window.crossings(best.inputs)), self.form.numbers
        if places and stride is not None:
            ahead = best.inputs + 2 * stride * (best.window.widths > 0)
            places.insert(0, ahead.clip(numbers.input_lower, numbers.input_upper))
        for inputs in places:
            window = Window(self.form, inputs)
            if window.order.name not in tried:
                tried.add(window.order.name)
                yield window

    def refined(self, found: _Found, tol: float) -> Extremal:
        """The optimum to the full tolerance."""
        if tol < _ROUGH_TOL:
            window = Window(self.form, found.inputs, closed=True)
            *_, found = self.walk(self.insist(window, tol, found.extremal.trajectory), tol)
        return _finished(found)

    def recover(self, places: list[Array], tol: float) -> _Found:
        """Where every start has failed, insist on the place that comes nearest to feasible."""
        nearest = []
        for inputs in places if self.form.bolza.stated_constraints else ():
            nearest.append(self._towards_feasible(inputs))
            if nearest[-1][0] < NEGLIGIBLE:
                break
        inputs = min(nearest, key=lambda pair: pair[0])[1] if nearest else places[0]
        return self.insist(Window(self.form, inputs), tol, None)

    def _towards_feasible(self, inputs: Array) -> tuple[float, Array]:
        """The least relative violation of the constraints on a walk from here, and its place."""
        bolza, best, pending = self.form.bolza, (np.inf, inputs), [inputs]
        names = {constraint.name for constraint in bolza.constraints}
        for _ in range(_STEPS_TO_FEASIBLE):
            if not pending or best[0] < NEGLIGIBLE:
                break
            window = Window(self.form, pending.pop(0))
            found = least_violation(Chain(window.clock.form, self.pools).form, names, local=True)
            if found is not None and found[1] < best[0] - NEGLIGIBLE:
                best = found[1], found[0].inputs[: len(inputs)]
                pending = [*window.crossings(best[1]), *[best[1]] * window.confines(best[1])]
        return best
