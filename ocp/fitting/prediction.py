"""What the model predicts for each observation, with its derivatives by the unknowns θ.

The derivatives come from the sensitivity equations. At an event at the time τ(θ), where the rates
jump from f⁻ to f⁺ and the state by J(y, θ), the sensitivities become

    S⁺ = S⁻ + f⁻ τ' + (∂J/∂y)(S⁻ + f⁻ τ') + ∂J/∂θ - f⁺ τ'

(Galán, Feehery and Barton 1999). Where those equations do not hold, the derivatives are finite
differences.
"""

from __future__ import annotations

import numpy as np

from ocp.fitting.events import Events
from ocp.fitting.integration.runs import Paths, Runs, resolution
from ocp.fitting.integration.stepping import method_of
from ocp.fitting.observer import Graphs, Observer
from ocp.fitting.simulated import simulated
from ocp.numerics.batch import Array, evaluate_each, merged

TOLERANCE = 1e-9  # of each step
_STEP = 1e-4  # of the central differences, relative
_NUDGE = 1e-5  # of the unknowns, relative, to part two events that coincide
_AT_ONCE = 300_000  # numbers in the table of one group of runs, which so stays in the cache
_SIMULATION = 2 * 10**7  # operations that take about as long as a call of `simulate`


class Predictor:
    """Predictions of output `which[i]` at `ends[i]`, with its totals taken from `begins[i]`.

    They are NaN where the model cannot be integrated. `work` is the number of operations that one
    run took, roughly, in the last call of `each`. `steps` counts those of all runs so far.
    """

    def __init__(self, observer: Observer, which: Array, begins: Array, ends: Array) -> None:
        self.observer, self.which, self.begins, self.ends = observer, which, begins, ends
        self.times = merged([observer.start], begins, ends)
        for name, series in observer.equations.series.items():
            with observer.problem.origin.at("series", name):
                series.check_covers(observer.start, self.times[-1])
        self.before, self.at = self.times.searchsorted(begins), self.times.searchsorted(ends)
        last = self.times[-1] if len(self.times) > 1 else observer.numbers.end
        # A moment more, since a row at the time of an impulse has the value after it.
        self.span = np.array([observer.start, last + 8 * resolution(observer.start, last)])
        self.events, self.work = Events(observer, self.span[1]), float(_SIMULATION)
        self.steps = 0

    def __call__(self, values: Array, scale: Array, tol: float = TOLERANCE) -> tuple[Array, Array]:
        """The predictions, (rows,), and their derivatives by `values/scale`, (rows, unknowns)."""
        if not self.observer.exact:
            return self._by_differences(values, scale)
        times, drifts = self.events.with_drifts(self._inputs(values[None])[0])
        if not self._coincide(times, drifts * scale):
            table = self._table(values[None], scale, tol, times[None], drifts * scale)[0]
            return table[:, 0], table[:, 1:]
        # The predictions have a corner here, so the derivatives are those to one side of it.
        aside = values + _NUDGE * scale * np.sqrt(np.arange(2, len(values) + 2))
        times, drifts = self.events.with_drifts(self._inputs(aside[None])[0])
        table = self._table(aside[None], scale, tol, times[None], drifts * scale)[0]
        return self.each(values[None], tol)[0], table[:, 1:]

    def each(self, values: Array, tol: float = TOLERANCE) -> Array:
        """The predictions, (runs, rows), for each row of `values`."""
        if self.observer.needs_simulation:
            self.work = _SIMULATION
            return np.array([self.simulated(row) for row in values])
        size = max(len(self.times), 200) * self.observer.y.numel()
        tables = []
        for group in np.array_split(values, min(1 + len(values) * size // _AT_ONCE, len(values))):
            times = self.events.impulse_times(self._inputs(group))
            tables.append(self._table(group, np.ones(values.shape[1]), tol, times)[:, :, 0])
        return np.concatenate(tables)

    def simulated(self, values: Array, tol: float = TOLERANCE / 10) -> Array:
        """The predictions of `simulate`, which shares no integrator with the others."""
        observer = self.observer
        given = dict(zip(observer.names, values.tolist(), strict=True))
        table = simulated(observer.problem, given, observer.formulas, self.begins, self.ends, tol)
        return np.asarray(table[np.arange(len(self.which)), self.which])

    def _inputs(self, values: Array) -> Array:
        inputs = np.tile(self.observer.numbers.inputs, (len(values), 1))
        inputs[:, self.observer.index] = values
        return inputs

    def _coincide(self, times: Array, drifts: Array) -> bool:
        """Whether two events fall together that the unknowns move differently."""
        if not drifts.any():
            return False
        times = np.append(times, self.events.fixed)
        drifts = np.pad(drifts, [(0, len(self.events.fixed)), (0, 0)])
        order = times.argsort()[: np.sum(times < self.span[1])]
        together = np.diff(times[order]) <= 4 * resolution(*self.span)
        return not np.allclose(drifts[order[1:][together]], drifts[order[:-1][together]], atol=0)

    def _table(
        self, values: Array, scale: Array, tol: float, times: Array, drifts: Array | None = None
    ) -> Array:
        """(runs, rows, layers): each prediction, and its derivatives if there are `drifts`.

        `times`, (runs, events), and their derivatives `drifts` are those of the events.
        """
        graphs, inputs = self.observer.graphs(drifts is not None), self._inputs(values)
        p = np.hstack([inputs, np.tile(scale, (len(values), 1))])
        runs = Runs(graphs.system, graphs.first(p)[0], p, self.events.stops(inputs), self.span, tol)
        runs.failed |= ~self.events.allowed(inputs)
        pending = np.where(times < self.span[1] - 4 * runs.close, times, np.inf)
        if drifts is not None:  # a jump in the rates that stays in place is only a stop
            pending[:, self.events.impulses :][:, ~drifts[self.events.impulses :].any(axis=1)] = (
                np.inf
            )
        while np.isfinite(now := pending.min(axis=1, initial=np.inf)).any():
            runs.advance(np.minimum(now, self.span[1]))
            happening = np.isfinite(pending) & (pending <= now[:, None] + runs.close)
            drift = np.empty(0) if drifts is None else drifts[happening[0].argmax()]
            self._jump(graphs, runs, happening[:, : self.events.impulses], drift)
            pending[happening] = np.inf
        runs.advance(np.full(len(values), self.span[1]))
        paths = runs.paths()
        self.steps += paths.steps
        if drifts is None:
            operations = graphs.system.rates.n_instructions() + 10 * graphs.system.size
            stages = len(method_of(graphs.system, False).nodes) + 1
            self.work = operations * (stages * paths.steps / len(values) + len(self.ends))
        table = self._outputs(graphs, paths, p)
        table[runs.failed[:, None] & (self.ends >= runs.t[:, None])] = np.nan
        return table

    def _jump(self, graphs: Graphs, runs: Runs, impulses: Array, drift: Array) -> None:
        """Carry the runs across their events. `drift` is τ', or empty without sensitivities."""

        def shift(side: int) -> Array:
            """The term f τ', with the rates just to one side of the event."""
            t, lagged = runs.t + 2 * side * runs.close, np.empty(0)
            if graphs.system.delayed:
                lagged = _lagged(graphs, runs.paths(), t[:, None], runs.p)
            rates = graphs.rates(t, runs.y, lagged.reshape(1, -1), runs.p)[0]
            return np.outer(np.append(0, drift), rates[0, : self.observer.y.numel()]).reshape(1, -1)

        if drift.any():
            runs.jump(shift(-1))
        if impulses.any():
            runs.jump(graphs.jump(runs.y, impulses, runs.p)[0])
        if drift.any():
            runs.jump(-shift(1))

    def _outputs(self, graphs: Graphs, paths: Paths, p: Array) -> Array:
        observer, count, rows = self.observer, len(p), len(self.ends)
        layers, states = graphs.system.layers, len(observer.equations.states)
        components = np.arange(graphs.system.size).reshape(layers, -1)
        t, y = np.tile(self.times, (count, 1)), np.zeros((count, rows, graphs.system.size))
        if observer.reads_states:
            own = components[:, :states].ravel()
            y[:, :, own] = paths.values(t, own)[:, self.at]
        if len(totals := components[:, states:].ravel()):
            y[:, :, totals] = paths.changes(t, self.before, self.at, totals)
        lagged = np.zeros(graphs.system.rates.numel_in(2))
        if observer.reads_delayed_states:
            lagged = _lagged(graphs, paths, t, p)[:, self.at].reshape(count * rows, -1)
        each = p[0] if count == 1 else np.repeat(p, rows, axis=0)
        found = graphs.outputs(np.tile(self.ends, count), y.reshape(count * rows, -1), lagged, each)
        table = found[0].reshape(count, rows, layers, -1).transpose(0, 1, 3, 2)
        return np.asarray(table[:, np.arange(rows), self.which])

    def _by_differences(self, values: Array, scale: Array) -> tuple[Array, Array]:
        steps = np.diag(_STEP * scale)
        # A value that is not negative may have no meaning below 0.
        central = (values < 0) | (values >= _STEP * scale)
        points = np.vstack([values, values + steps, values - steps[central]])
        table = self.each(points, TOLERANCE / 10)
        middle, up, down = table[0], table[1 : len(values) + 1], table[len(values) + 1 :]
        slopes = (up - middle) / _STEP
        slopes[central] = _central_difference(down, middle, up[central])
        return middle, slopes.T


def _lagged(graphs: Graphs, paths: Paths, t: Array, p: Array) -> Array:
    """The argument `lagged` of the graphs at the times t, (runs, times)."""
    delayed, parts = np.array(graphs.system.delayed), []
    for lag in evaluate_each(graphs.system.lags, p).T:
        earlier = t - lag[:, None]
        parts += [paths.values(earlier, delayed), paths.slopes(earlier, delayed)]
    return np.concatenate(parts, axis=-1)


def _central_difference(down: Array, middle: Array, up: Array) -> Array:
    """In logarithms where they are the straighter, as after a long exponential fall."""
    with np.errstate(all="ignore"):
        rise, fall = np.log(up / middle), np.log(middle / down)
        bend = np.abs((up - 2 * middle + down) / (up - down))
        exponential = np.abs((rise - fall) / (rise + fall)) < bend
        return np.where(exponential, middle * (rise + fall), up - down) / (2 * _STEP)
