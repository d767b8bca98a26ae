"""The numbers of a problem, in the order that its equations take them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.formulas.formula import Formula, FormulaError
from ocp.formulas.lags import source_of
from ocp.model.entry import Entry, Quantity
from ocp.model.equations import END, Equations, input_entries
from ocp.model.events.impulses import is_outside
from ocp.model.goals import Goals
from ocp.model.origin import Origin
from ocp.model.ranges import SAMPLES, envelope
from ocp.model.tables import Tables, bygone_series, check_names
from ocp.numerics.batch import Array, Batch, call, column, merged, used

# Of a range. The very middle is often a point of symmetry, a saddle or a zero derivative.
CENTRE = 0.51


class Change(NamedTuple):
    """How far a control may fall and rise, and its value `before` the start, if it has a past."""

    down: float
    up: float
    before: float | None


@dataclass(frozen=True, eq=False)
class Numbers:
    """A free input has its first guess in `inputs`; what depends on one is given at that guess."""

    inputs: Array  # (inputs,)
    input_lower: Array
    input_upper: Array
    lower: Array  # (controls,)
    upper: Array
    every: Array  # (controls,): the period over which each is held, or 0
    initial: Array  # (states,)
    start: float
    end: float
    parameters: Mapping[str, float]
    levels: tuple[Array, ...] = ()  # by control: the values that it may take, if not its range
    delayed: tuple[int, ...] = ()  # the controls that are delayed values, which nobody chooses
    # For some held controls, narrower bounds in each period, (periods, 2). The last run on.
    by_period: Mapping[int, Array] = field(default_factory=dict)
    # The controls that follow one formula in time. Bounds that move lie within `lower` and `upper`.
    prescribed: tuple[int, ...] = field(default=(), kw_only=True)
    changes: Mapping[int, Change] = field(default_factory=dict, kw_only=True)  # by control
    today: float | None = None  # if the model has a past

    @property
    def off(self) -> Array:
        """Each control at 0, or at the bound or the level nearest to 0."""
        off = np.clip(0.0, self.lower, self.upper)
        for i, levels in enumerate(self.levels):
            off[i] = levels[np.abs(levels).argmin()] if levels.size else off[i]
        return np.asarray(off)

    @property
    def movable(self) -> Array:
        """Whether the optimiser has any choice of each control."""
        movable = self.lower < self.upper
        movable[[*self.delayed, *self.prescribed]] = False
        return np.asarray(movable)

    @property
    def held(self) -> Array:
        """Whether each control is chosen for whole periods."""
        return np.asarray(self.movable & (self.every > 0))

    @property
    def levelled(self) -> list[int]:
        """The controls that have a choice of levels."""
        return [i for i, levels in enumerate(self.levels) if len(levels) > 1]

    def bounds_in(self, periods: Array) -> Array:
        """The lower and the upper bounds in the given periods, each (rows, controls)."""
        bounds = np.array([self.lower, self.upper])[:, None].repeat(len(periods), axis=1)
        for i, own in self.by_period.items():
            bounds[:, :, i] = own[np.clip(periods[:, i], 0, len(own) - 1)].T
        return np.asarray(bounds)

    def inputs_at(self, share: float | Array) -> Array:
        """The inputs, each that has a finite range moved to `share` of the way through it."""
        lower, upper = self.input_lower, self.input_upper
        return np.where(np.isfinite(upper - lower), within(lower, upper, share), self.inputs)


def within(lower: Array, upper: Array, share: float | Array) -> Array:
    """A point `share` of the way through each range. An open range counts as 2 wide, near 0."""
    low = np.where(np.isfinite(lower), lower, np.minimum(-1.0, upper - 2.0))
    high = np.where(np.isfinite(upper), upper, np.maximum(1.0, lower + 2.0))
    return np.asarray(low + share * (high - low))


def read_numbers(tables: Tables, equations: Equations, origin: Origin) -> Numbers:
    """Evaluate and check the values and ranges."""
    entries, index = input_entries(tables), {name: i for i, name in enumerate(equations.inputs)}
    entries |= {name: one.size for name, one in equations.sizes.items() if one.size}
    inputs = np.zeros(len(index))
    for name, i in index.items():
        if name in entries and isinstance(value := entries[name].value, float):
            inputs[i] = value
    lower, upper = inputs.copy(), inputs.copy()
    lower[equations.free_index], upper[equations.free_index] = -np.inf, np.inf

    def constants() -> tuple[Array, Array, dict[str, float]]:
        initial, horizon, values = call(equations.constants, inputs)
        return initial, horizon, dict(zip(equations.parameters, values.tolist(), strict=True))

    initial, (start, end), parameters = constants()
    for name in equations.free:
        if name in entries:
            i, size = index[name], equations.sizes.get(name)
            key = "end" if name == END else size.name if size else name
            with origin.at("time" if name == END else equations.names[key], key):
                lower[i], upper[i] = _range(entries[name], equations, parameters)
                if name == END and upper[i] <= start:
                    raise FormulaError("the range ends before the start. Raise its upper bound.")
            if name == END:
                lower[i] = max(lower[i], start)
            inputs[i] = np.clip(0, lower[i], upper[i]) if size else within(lower[i], upper[i], 0.5)
            if key in tables.guess:
                with origin.at("guess", key):
                    # That of a state is a formula in time, and its start is what counts here.
                    known = parameters | {"t": start} if name in equations.states else parameters
                    guess = _number(tables.guess[key].bounds[0], equations, known)
                inputs[i] = np.clip(guess, lower[i], upper[i])
    if equations.free:
        initial, (start, end), parameters = constants()

    for table, values in (
        ("parameters", parameters.items()),
        ("states", zip(equations.states, initial, strict=True)),
        ("time", (("start", start), ("end", end))),
    ):
        for name, number in values:
            if not math.isfinite(number):
                raise origin.error(
                    (table, name),
                    f"the value comes out as {number}. Look for a division by 0 or an overflow.",
                )
    if end <= start:
        last, first = (tables.time.when(t, 6).removeprefix("t = ") for t in (end, start))
        raise origin.error(
            ("time", "end"), f"the end, {last}, is not after the start, {first}. Raise it."
        )

    latest = upper[index[END]] if END in index else end
    today = _today(tables, equations, parameters, (start, latest), origin)
    _check_pasts(tables, equations, origin)
    bygone = bygone_series(tables)
    for name, series in equations.series.items():
        with origin.at("series", name):
            if name not in bygone or today is not None:
                series.check_covers(
                    start, today if today is not None and name in bygone else latest
                )

    _check_times(equations, inputs, start, math.inf if tables.time.endless else latest, origin)
    if origin.timetable and parameters.keys().isdisjoint(equations.free):
        origin.timetable.check(parameters, start, end)

    controls = np.zeros((3, len(equations.controls)))
    controls[0], controls[1] = -np.inf, np.inf  # the delayed values stay so
    levels = [np.empty(0)] * len(equations.controls)
    for i, (name, entry) in enumerate(tables.controls.items()):
        with origin.at("controls", name):
            levels[i] = _levels(entry, equations, parameters)
            if name in equations.ranges:
                controls[:2, i] = _envelope(name, equations, inputs, (start, end, latest))
            else:
                controls[:2, i] = _range(entry, equations, parameters, open_if_free=True)
            if entry.every is not None:
                controls[2, i] = _number(entry.every, equations, parameters)
                if not 0 < controls[2, i] < math.inf:
                    raise FormulaError("`every` is not a length of time. Give a positive number.")
    low, high, every = controls
    horizon = float(start), float(end)
    delayed = tuple(range(len(tables.controls), len(equations.controls)))
    numbers = Numbers(
        inputs, lower, upper, low, high, every, initial, *horizon, parameters, (*levels,), delayed
    )
    return numbers if today is None else replace(numbers, today=today)


def _today(
    tables: Tables,
    equations: Equations,
    parameters: Mapping[str, float],
    horizon: tuple[float, float],
    origin: Origin,
) -> float | None:
    time = tables.time
    if time.today is None:
        return None
    with origin.at("time", "today"):
        today = _number(time.today.formula, equations, parameters)
        if not horizon[0] <= today < horizon[1]:
            start, end = map(time.when, horizon)
            raise FormulaError(
                f"today, {time.when(today)}, lies outside the horizon, {start} to {end}. "
                "Give a time from the start on, and before the end."
            )
    return today


def _check_pasts(tables: Tables, equations: Equations, origin: Origin) -> None:
    for table, series in (("controls", equations.series), ("impulses", ())):
        for name, entry in getattr(tables, table).items():
            if isinstance(entry.past, Formula):
                with origin.at(table, name):
                    check_names(entry.past, {"t", *equations.parameters, *series}, equations.names)
                    entry.past.evaluate(equations.scope)  # refuses a total


def _envelope(
    name: str, equations: Equations, inputs: Array, horizon: tuple[float, float, float]
) -> tuple[float, float]:
    """Round a range that moves. A side is open if a free value could move it any further."""
    (start, end, latest), bounds = horizon, column(equations.ranges[name][:2])
    end = latest if math.isfinite(latest) else end
    t = merged(np.linspace(start, end, SAMPLES), np.clip(equations.corners, start, end))
    values = Batch("range", [equations.t, equations.p], [bounds])(t, inputs)[0]
    unknown = used(bounds, equations.w) | (used(bounds, equations.t) & math.isinf(latest))
    low, high = np.where(unknown, [-np.inf, np.inf], envelope(t, *values.T))
    return float(low), float(high)


def with_limits_on_controls(
    numbers: Numbers, tables: Tables, equations: Equations, origin: Origin
) -> Numbers:
    """The numbers with `prescribed` and `changes`. A control with no choice has no limit."""
    entries, changes = list(enumerate(tables.controls.items())), {}
    prescribed = tuple(
        i for i, (name, e) in entries if name in equations.ranges and e.bounds[0] == e.bounds[1]
    )
    for i, (name, entry) in entries:
        if entry.change is not None:
            with origin.at("controls", name):
                down, up = (_number(limit, equations, numbers.parameters) for limit in entry.change)
                if up < 0:
                    raise FormulaError(
                        "`change` is negative. Give the most by which the control may change, or "
                        "[down, up]; [0.1, 0] lets it only fall."
                    )
                if not numbers.movable[i] or i in prescribed or min(abs(down), up) == math.inf:
                    continue
                spanless = math.isinf(numbers.upper[i] - numbers.lower[i])
                if spanless and not numbers.held[i] and math.isinf(abs(down) + up):
                    raise FormulaError("`change` is open on one side. Give a finite range.")
                changes[i] = Change(abs(down), up, _last_value(entry, equations, numbers))
    return (
        replace(numbers, prescribed=prescribed, changes=changes)
        if prescribed or changes
        else numbers
    )


def _last_value(entry: Entry, equations: Equations, numbers: Numbers) -> float | None:
    """Where a control's past ends, in a problem that starts today."""
    if entry.past is None or numbers.today is not None:
        return None
    past = Batch("past", [equations.t, equations.p], [equations.bound(entry.past)])
    return float(past(np.array([numbers.start]), numbers.inputs)[0][0, 0])


def _levels(entry: Entry, equations: Equations, parameters: Mapping[str, float]) -> Array:
    if not entry.levels:
        return np.empty(0)
    if entry.every is None:
        raise FormulaError("a control with `levels` is chosen for whole periods. Add every = 14.")
    levels = [_number(level, equations, parameters) for level in entry.levels]
    if not np.isfinite(levels).all():
        raise FormulaError("a level is not finite. Give finite numbers.")
    return merged(levels)


def _values(expressions: Iterable[ca.SX], equations: Equations, inputs: Array) -> Array:
    return Batch("values", [equations.p], [column(expressions)])(inputs[None])[0][0]


def _check_times(
    equations: Equations, inputs: Array, start: float, latest: float, origin: Origin
) -> None:
    """Refuse negative lags, and impulses that would never happen."""
    if not (equations.lagged or equations.impulses):
        return
    lags = _values((lag for lag, _ in equations.lagged.values()), equations, inputs)
    for (name, (_, place)), lag in zip(equations.lagged.items(), lags, strict=True):
        if not 0 <= lag < math.inf:
            raise origin.error(
                place, f"the lag of {name[:60]} is {lag:g}. Give one that is finite and 0 or more."
            )
        if (source := source_of(name)) in equations.series:
            with origin.at("series", source):
                equations.series[source].check_covers(start - lag, latest - lag)
    times = equations.impulse_times
    values, chosen = _values([times], equations, inputs), used(times, equations.w)
    for impulse, time, free in zip(equations.impulses, values, chosen, strict=True):
        if not math.isfinite(time) or (not free and is_outside(time, start, latest)):
            raise origin.error(
                ("impulses", impulse.name),
                f"the time {time:g} lies outside the horizon, {start:g} to {latest:g}. "
                "Remove it, or add optional = true to skip such times.",
            )


def check_dates(tables: Tables, goals: Goals, numbers: Numbers, origin: Origin) -> None:
    """Refuse an at(...) whose time the horizon cannot reach."""
    if not goals.dated:
        return
    e, times = goals.equations, column(one.time for one in goals.dated)
    latest = numbers.input_upper[e.inputs.index(END)] if END in e.inputs else numbers.end
    latest = math.inf if tables.time.endless else latest
    values, chosen = _values([times], e, numbers.inputs), used(times, e.w)
    for one, time, free in zip(goals.dated, values, chosen, strict=True):
        if not math.isfinite(time) or (not free and is_outside(time, numbers.start, latest)):
            raise origin.error(
                one.place,
                f"the time {time:g} in at(...) lies outside the horizon, {numbers.start:g} to "
                f"{latest:g}. Choose a time within it.",
            )


def _number(
    quantity: Quantity,
    equations: Equations,
    parameters: Mapping[str, float],
    if_free: float | None = None,
) -> float:
    if not isinstance(quantity, Formula):
        return quantity
    check_names(quantity, parameters, equations.names)
    if equations.free and used(quantity.evaluate(equations.scope), equations.w).any():
        if if_free is not None:
            return if_free
        raise FormulaError(
            f"{quantity} depends on a free parameter. Use a number, and add a constraint."
        )
    value = quantity.number(parameters)
    if math.isnan(value):
        raise FormulaError(f"{quantity} is not a number (NaN). Look for 0/0 or a negative root.")
    return value


def _range(
    entry: Entry, equations: Equations, parameters: Mapping[str, float], open_if_free: bool = False
) -> tuple[float, float]:
    # A control's bound that depends on a free parameter is a path constraint instead.
    low, high = (
        _number(bound, equations, parameters, side if open_if_free else None)
        for bound, side in zip(entry.bounds, (-math.inf, math.inf), strict=True)
    )
    if low > high:
        raise FormulaError(
            f"the bounds are reversed: {low:g} is above {high:g}. Write [low, high]."
        )
    if low == math.inf or high == -math.inf:
        raise FormulaError("the range holds no finite number. Write [low, high].")
    return low, high


def _before_start(equations: Equations, numbers: Numbers, trials: Array, origin: Origin) -> Array:
    """(trials, delays): their values at the start. A control with no history has its trial."""
    delays = equations.delays
    earlier = [
        ca.SX(0)
        if d.history is None
        else ca.substitute(d.history, equations.t, numbers.start - d.lag)
        for d in delays
    ]
    values = np.tile(_values(earlier, equations, numbers.inputs), (len(trials), 1))
    for k, delay in enumerate(delays):
        if delay.history is None:
            values[:, k] = trials[:, equations.controls.index(delay.name)]
        elif not np.isfinite(values[0, k]):
            raise origin.error(
                ("history", delay.name),
                "the value is not finite one lag before the start. Look for a division by 0, or "
                "the root or logarithm of a negative time.",
            )
    return values


def check_start(tables: Tables, equations: Equations, numbers: Numbers, origin: Origin) -> None:
    """Refuse dynamics that are not finite at the start, whatever the controls."""
    if set(equations.free) - {END, *equations.peaks, *equations.sizes}:
        return  # the start is the optimiser's to choose
    trials = within(numbers.lower, numbers.upper, np.array([[0.5], [0.77], [0.13]]))
    if equations.delays:
        trials[:, -len(equations.delays) :] = _before_start(equations, numbers, trials, origin)
    at = (np.full(3, numbers.start), numbers.initial, trials, numbers.inputs)
    broken = ~np.isfinite(equations.rates(*at)[0]).any(axis=0)
    if broken.any():
        name = equations.states[int(broken.argmax())]
        outputs = np.isfinite(equations.outputs(*at)[0]).sum(axis=0)
        uses = tables.dynamics[name].formula.names
        guilty = [n for n, ok in zip(equations.definitions, outputs, strict=True) if not ok]
        through = next((f", through the definition '{n}'" for n in guilty if n in uses), "")
        raise origin.error(
            ("dynamics", name),
            f"the rate is not finite at the start{through}. Look for a division by 0, an "
            "overflow, or the root or logarithm of a value that starts at or below 0.",
        )
