"""`Solution`: the result of a solve or of a simulation, by name and in the user's units."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.files import PathLike
from ocp.formatting import first_few
from ocp.formulas.formula import AGGREGATES
from ocp.model.entry import as_formula, read_quantity
from ocp.model.equations import Equations
from ocp.model.events.instants import date_beside
from ocp.model.groups.values import ByFamily
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.named import ByName, Named
from ocp.numerics.batch import Array, Batch, call, column, merged
from ocp.numerics.cache import built_once
from ocp.numerics.curve import drawing_times
from ocp.optimality.activity import Arc, Constraint, constraint_reports, control_arcs
from ocp.optimality.sizes import sizes_of
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading, jsonable
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.controls import Restatement, restatement
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.evaluation import evaluate, path_at
from ocp.solution.goal_values import reached_limits
from ocp.solution.negatives import negative_note_on
from ocp.solution.notes import (
    SEARCH,
    endless_notes,
    notes_on,
    rule_notes,
    search_notes,
    status_notes,
)
from ocp.solution.occurrences import Occurrences, occurrence_table, occurrences_along
from ocp.solution.restated import restated_arcs, restated_constraints, steepest_rates
from ocp.solution.samples import MOST_ROWS, SHOWN_TIMES, Samples, course_blocks
from ocp.solution.saving import trajectory_record, write_solution
from ocp.solution.schedules import (
    Search,
    changes_of_level,
    level_notes,
    period_values,
    schedule_text,
)
from ocp.solution.timetable import Timetable, period_breaks, periods_between, timetable_of
from ocp.solution.triggered.filippov import averaged

SOLVED = ("optimal", "approximate")  # the statuses of an answer
TOLERANCES = (1e-11, 1e-1)
_ROUNDING = 1e-14  # of a sum over a mesh, which no error estimate counts
_JUST_BEFORE = 1e-9  # of the horizon
_MOST_ARCS = 8  # that are shown of one control
_MOST_FREE = 3  # values that are shown of another optimum


class DefaultTolerance(float):
    """A tolerance that the user did not set. Only such a one may be missed, if that is said."""


DEFAULT_TOL = DefaultTolerance(1e-6)


def check_tolerance(tol: Any) -> None:
    """Refuse a tolerance that double precision cannot meet, or that means nothing."""
    if not (isinstance(tol, numbers.Real) and TOLERANCES[0] <= float(tol) <= TOLERANCES[1]):
        raise ModelError(
            f"The tolerance {tol!r} is out of range. "
            f"Give a number from {TOLERANCES[0]:g} to {TOLERANCES[1]:g}, such as 1e-6."
        )


@built_once
def _series(equations: Equations) -> Batch:
    return equations.batch(column(equations.scope[name] for name in equations.series))


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result, ByName):
    """States, controls and costates over time: the result of `solve` and of `simulate`.

    `solution[name]` is a state, a control, a definition, a series or a parameter at the times `t`,
    and `solution["lambda_X"]` the costate of X. A family has a row for each group. The table has a
    row for each time. `trajectory`, `reported` and `restated` are internal.

    Attributes:
        problem: The problem that was solved or simulated.
        status: "optimal"; "approximate" if it misses the tolerance, by `error`; "simulated"; or
            "failed" for the last iterate in a `SolveError`.
        method: That of `solve`; "search", for rules and thresholds; or "simulation".
        tol: The tolerance that it meets.
        error: The estimated relative error of `objective`; None in a simulation.
        iterations: How many the solver took.
        others: The worse local optima that were found.
        began: What an indirect method started from: "cold", "guess", "sweep" or "direct".
        added_rows: How many constraints were added through `transcribe`.
        search: If controls have levels, how far the search of the schedules went; else None.

    Examples:
        >>> solution = ocp.solve("education")
        >>> solution["alpha"].shape == solution.t.shape
        True
        >>> [arc.kind for arc in solution.arcs["alpha"]]
        ['interior']
    """

    problem: Problem
    trajectory: Trajectory
    method: str
    tol: float
    reported: float | None = None  # the objective as the solver found it
    error: float | None = None
    status: str = "optimal"
    iterations: int = 0
    others: tuple[Solution, ...] = ()
    began: str = "cold"  # what an indirect method started from: cold, guess, sweep or direct
    search: Search | None = None  # how the schedule was found, if controls have levels
    # The optimum in the controls that the solver had, if those were not the model's own.
    restated: Solution | None = field(default=None, kw_only=True)
    added_rows: int = field(default=0, kw_only=True)

    _indexed = True

    @property
    def form(self) -> StandardForm:
        """The standard form, in whose terms `trajectory` is. Internal."""
        return standard_form(self.problem)

    @cached_property
    def objective(self) -> float:
        """The objective as written; NaN if the model has none."""
        if self.reported is not None:
            return self.reported
        entries = list(self.problem.tables.objective.values())
        return float(self.evaluate(entries[0].formula)) if entries else float("nan")

    @property
    def absolute_error(self) -> float:
        """The estimated error of `objective` in its own units; that of `tol` in a simulation."""
        relative = self.tol if self.error is None else max(self.error, _ROUNDING)
        return relative * sizes_of(self.form, self.trajectory).objective

    @property
    def start(self) -> float:
        """The initial time."""
        return float(self.trajectory.breaks[0])

    @property
    def end(self) -> float:
        """The final time."""
        return float(self.trajectory.breaks[-1])

    @cached_property
    def t(self) -> Array:
        """Times at which the curves draw well: an even grid, and points in each mesh interval."""
        times = drawing_times(self.trajectory.breaks)
        numbers = self.problem.numbers
        if self.problem.impulses or numbers.levelled:  # so that a jump is drawn upright
            jumps = merged(
                changes_of_level(numbers, self.trajectory),
                *(found.t for found in self.impulses.values()),
            )
            before = jumps - _JUST_BEFORE * (self.end - self.start)
            times = merged(times, before[before > self.start])
        times.flags.writeable = False
        return times

    @cached_property
    def _samples(self) -> Samples:
        return self.at(self.t)

    @property
    def states(self) -> Named[Array]:
        """The states at `t`."""
        return self._samples.states

    @property
    def controls(self) -> Named[Array]:
        """The controls at `t`."""
        return self._samples.controls

    @property
    def definitions(self) -> Named[Array]:
        """The definitions at `t`."""
        return self._samples.definitions

    @property
    def costates(self) -> Named[Array]:
        """The derivative of the optimal objective by each state, at `t`. A simulation has none."""
        return self._samples.costates

    @cached_property
    def parameters(self) -> Named[float]:
        """The value of every parameter; the optimal one where it is free."""
        equations = self.problem.equations
        values = call(equations.constants, self.trajectory.inputs)[2].tolist()
        found = dict(zip(equations.parameters, values, strict=True))
        families = self.problem.tables.families
        return ByFamily(((name, found[name]) for name in self.problem.parameters), families)

    @cached_property
    def impulses(self) -> Named[Occurrences]:
        """The times `t` and the `sizes` of each impulse. There, `at` gives what follows."""
        return occurrences_along(self.form, self.trajectory)

    @cached_property
    def schedule(self) -> Named[Array]:
        """For each held control, its value in each of its periods."""
        numbers, names = self.problem.numbers, self.problem.equations.controls
        held = np.flatnonzero(numbers.held).tolist()
        rows = ((names[i], period_values(numbers, self.trajectory, i)) for i in held)
        return ByFamily(rows, self.problem.tables.families)

    @property
    def periods(self) -> tuple[dict[str, Any], ...]:
        """The `from` and the `to` of each period in which no held control changes."""
        return periods_between(self.problem.tables.time, period_breaks(self.form, self.trajectory))

    @cached_property
    def timetable(self) -> Timetable:
        """A row for each of `periods`, with the controls and what the constraints limit."""
        return timetable_of([(self.form, self.trajectory)])

    @property
    def past(self) -> Solution | None:
        """The simulation up to today, which is `start`, if the model has a past."""
        past: Solution | None = vars(self.problem).get("past")
        return past

    @property
    def relaxed(self) -> float | None:
        """The optimum with each control free between its levels. It is local, so no sure bound."""
        return self.search.relaxed if self.search else None

    @cached_property
    def constraints(self) -> Named[Constraint]:
        """Whether and when each constraint is active, and its multiplier."""
        if self.method == SEARCH:
            return reached_limits(self.form, self.trajectory, self.tol)
        if (theirs := self.restated) and (rewrite := restatement(self.problem)):
            return restated_constraints(rewrite, theirs)
        return constraint_reports(
            self.form, self.trajectory, self.tol, self.problem.tables.constraints
        )

    @cached_property
    def arcs(self) -> Named[tuple[Arc, ...]]:
        """Each control's arcs: lower, upper, interior, singular, boundary or undetermined."""
        if self.restated and (rewrite := restatement(self.problem)):
            return restated_arcs(rewrite, self.restated.arcs, self.trajectory, self.tol)
        arcs = control_arcs(self.form, self.trajectory, self.tol)
        return Named((name, arcs[name]) for name in self.problem.controls)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What the numbers do not say: a negative compartment, a trough, or chattering."""
        own_duals = self.trajectory.costates is not None and not self.restated
        arcs = self.arcs if self.status in SOLVED and own_duals else Named()
        on_rules = [*rule_notes(self.form, self.trajectory)]
        on_rules += search_notes(self.form, self.iterations) if self.method == SEARCH else ()
        on_levels = level_notes(self.form, self.trajectory, self.search)
        on_status = status_notes(self.status, self.error, self.added_rows)
        negative = filter(None, [negative_note_on(self)])
        return (
            *on_status,
            *negative,
            *notes_on(self.form, self.trajectory, arcs),
            *on_levels,
            *on_rules,
            *endless_notes(self.form, self.trajectory, self.status),
        )

    def __getitem__(self, name: str) -> Array:
        if name in self.parameters:
            return np.multiply.outer(self.parameters[name], np.ones(len(self.t)))
        return np.asarray(self._samples[name])

    def keys(self) -> list[str]:
        return [*self._samples, *self.problem.parameters]

    def at(self, t: Any) -> Samples:
        """Read the curves anywhere from the start to the end, or in the `past`.

        Args:
            t: One time or date, or several.

        Returns:
            The values by name: floats for one time, and else arrays.

        Raises:
            ModelError: A time is outside the horizon.

        Examples:
            >>> round(ocp.simulate("education").at(0)["I1"], 6)
            0.7
        """
        t = self.problem.tables.time.numbered(t)
        times = self._times(t)
        equations, trajectory = self.problem.equations, self.trajectory
        bygone = times < self.start
        earlier = self.past.at(times[bygone]) if self.past is not None and bygone.any() else None
        ahead = np.maximum(times, self.start)
        path, own = path_at(self.form, trajectory, ahead), slice(len(equations.states))
        definitions = averaged(
            self.form, trajectory, lambda x: equations.outputs(times, x[:, own], *path[2:])[0], path
        )
        path = (path[0], path[1][:, own], *path[2:])  # without the states of rewrites
        families = self.problem.tables.families

        def named(names: tuple[str, ...], values: Array, known: bool = True) -> Named[Any]:
            values = values + 0.0  # no negative zeros
            if earlier is not None and names:
                values[bygone] = np.transpose([earlier[n] for n in names]) if known else np.nan
            values.flags.writeable = False
            rows = values.T if np.ndim(t) else values[0].tolist()
            return ByFamily(zip(names, rows, strict=True), families)

        costates: Named[Any] = Named()
        if trajectory.costates is not None:
            values = self.form.bolza.sense * trajectory.costates(times)
            costates = named(equations.states, values[:, own], known=False)
        return Samples(
            times if np.ndim(t) else float(times[0]),
            named(equations.states, path[1]),
            named(tuple(self.problem.controls), path[2][:, : len(self.problem.controls)]),
            named(equations.definitions, definitions),
            costates,
            named(tuple(equations.series), _series(equations)(*path)[0]),
            families,
            self.problem.tables.time,
        )

    def evaluate(self, formula: Any, t: Any = None) -> Any:
        """Evaluate a formula along the solution.

        Args:
            formula: Text or a function, in the names of the model.
            t: One time, or several. By default the solution's own `t`.

        Returns:
            Its values at those times; or one number for a total, such as "integral(I)".

        Raises:
            ModelError: The formula has a fault, or a time is outside the horizon.

        Examples:
            >>> round(ocp.simulate("education", {"alpha": 0.5}).evaluate("integral(alpha)"), 6)
            35.0
        """
        with Origin().at("evaluate"):
            formula, t = map(self.problem.tables.time.numbered, (formula, t))
            parsed = as_formula(read_quantity(formula, self.problem.equations.names))
            times = self.t if t is None else self._times(t)
            values = evaluate(self.form, self.trajectory, parsed, np.maximum(times, self.start))
        if (
            self.past is not None
            and isinstance(values, np.ndarray)
            and (bygone := times < self.start).any()
        ):
            if any(step[0] in AGGREGATES for step in parsed.steps):
                raise ModelError("Totals count from today. Choose times from today on.")
            values = values.copy()
            values[bygone] = self.past.evaluate(parsed, times[bygone])
        return values if t is None or np.ndim(t) else float(np.ravel(values)[0])

    def _times(self, t: Any) -> Array:
        try:
            times = np.array(t, dtype=float).ravel()
        except (TypeError, ValueError):
            raise ModelError(
                f"{t!r} is not a time or a list of times. Give numbers; or dates such as "
                "2024-02-05, if the model's start is one."
            ) from None
        time, first = self.problem.tables.time, self.start if self.past is None else self.past.start
        # A free final time is known only to the tolerance, so its printed value must pass.
        slack = max(self.tol, 1e-9) * (self.end - self.start)
        outside = ~((times >= first - slack) & (times <= self.end + slack))
        if outside.any():
            shown = (time.when(t, 10) for t in (times[outside][0], first, self.end))
            wrong, start, end = (text.removeprefix("t = ") for text in shown)
            raise ModelError(
                f"The time {wrong} is outside the horizon. Choose times from {start} to {end}."
            )
        return np.clip(times, first, self.end)

    def save(self, path: PathLike) -> None:
        """Write the solution and its problem as JSON, which `ocp.load_solution` reads.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            ModelError: The file cannot be written.
        """
        write_solution(path, self.problem, self.record())

    def record(self) -> dict[str, Any]:
        """All but the problem, as saved files and journals hold it. Internal."""
        data = self._fields("status", "method", "error", "iterations", "began")
        data |= {"tol": float(self.tol), "objective": self.reported}
        data |= self._fields("search") if self.search else {}
        data |= self._fields("added_rows") if self.added_rows else {}
        record: dict[str, Any] = jsonable(data | trajectory_record(self.problem, self.trajectory))
        if self.restated and (rewrite := restatement(self.problem)):
            record["steepest"] = steepest_rates(rewrite, self.restated)
            return record | {"restated": self.restated.record(), "others": []}
        return record | {"others": [other.record() for other in self.others]}

    def to_dict(self, at: Any = None) -> dict[str, Any]:
        """Give what the command prints with `--json`.

        Args:
            at: The times of the curves. By default `t`.

        Returns:
            Lists, dicts, text and numbers.

        Raises:
            ModelError: A time is outside the horizon.
        """
        return dict(jsonable(self._contents(at=at)))

    def _contents(self, **options: Any) -> dict[str, Any]:
        at = options.get("at")
        return self._data(None if at is None else self.at(at))

    def _curves(self, samples: Samples) -> dict[str, Any]:
        curves = samples._dated()
        if self.status == "simulated":
            del curves["costates"]
        return curves

    def _data(self, samples: Samples | None = None) -> dict[str, Any]:
        data = self._fields("status", "method", "objective", "error", "end", "parameters", "notes")
        data |= self._curves(self._samples if samples is None else samples)
        data |= {"assumed": self.problem.assumed}
        data |= self._fields("impulses") if self.problem.impulses else {}
        data |= {"today": self.start} if self.problem.stated is not self.problem else {}
        if self.past is not None:
            data["past"] = self._curves(self.at(self.past.t[:-1]))
            data["past"].pop("costates", None)
        if self.status == "simulated":
            return data
        data |= self._fields("schedule", "periods") if self.schedule else {}
        if self.search:
            data |= self._fields("relaxed") | {"search": self.search.extent}
        others = [other._fields("objective", "end") for other in self.others]
        return data | self._fields("constraints", "arcs") | {"others": others}

    def _table(self) -> Table:
        return self._samples._table()

    def blocks(self, at: Any = None) -> list[Block]:
        problem, simulated = self.problem, self.status == "simulated"
        blocks = [*heading(problem), self._facts()]
        if at is None or np.size(at):
            samples = self.at(np.linspace(self.start, self.end, SHOWN_TIMES) if at is None else at)
            shown = samples.summary("controls", "states", *["definitions"] * simulated)
            blocks += course_blocks(samples.t, shown, problem.tables.time)
        blocks += [occurrence_table(self.impulses, problem.tables.time)] if problem.impulses else []
        return [*blocks, *(self._policy() if self.status in SOLVED else ()), *self.notes]

    def _policy(self) -> list[Block]:
        problem, rows = self.problem, []
        for name, arcs in list(self.arcs.items())[:MOST_ROWS]:
            label = problem.controls[name].label
            course = first_few((f"{arc.kind} to t = {arc.end:.5g}" for arc in arcs), _MOST_ARCS)
            if (i := problem.equations.controls.index(name)) in problem.numbers.levelled:
                course = schedule_text(problem.numbers, self.trajectory, i)
            elif not problem.numbers.movable[i]:
                course = f"fixed at {self[name][0]:g}"
                course = "as given" if i in problem.numbers.prescribed else course
            rows.append((f"{name} ({label})" if label else name, course))
        reports = [(name, str(report)) for name, report in self.constraints.items()]
        meaning = "a multiplier is the change in the objective for one more unit of limit"
        return [
            Table((), rows, "Controls"),
            *self.timetable.blocks(),
            Table((), reports, f"Constraints ({meaning})"),
        ]

    def _facts(self) -> Table:
        problem, rows = self.problem, []
        if self.status != "simulated":
            pieces = len(self.trajectory.solver_breaks) - 1
            how = f"{self.method}, {pieces} intervals, {self.iterations} iterations"
            how = f"search, {self.iterations} simulations" if self.method == SEARCH else how
            rows.append(("Status", f"{self.status} ({how})"))
        if problem.stated is not problem:
            rows.append(("Today", f"t = {self.start:.8g}, from which totals and limits count"))
        if problem.tables.objective:
            error = "" if self.error is None else f" (relative error about {self.error:.0e})"
            rows.append(("Objective", f"{self.objective:.10g}{error}"))
        if self.status != "simulated":
            if problem.tables.time.end.range:
                rows.append(
                    ("Final time", f"{self.end:.8g}{date_beside(problem.tables, 'end', self.end)}")
                )
            for name in problem.equations.free:
                if name in problem.parameters:
                    value = self.parameters[name]
                    date = date_beside(problem.tables, name, value)
                    rows.append((name, f"{value:.8g}{date} (free)"))
        if self.relaxed is not None:
            meaning = "free between the levels; a local optimum, so no proven bound"
            rows.append(("Relaxed", f"{self.relaxed:.10g} ({meaning})"))
        if self.others:
            rows.append(("Other optima", ", ".join(other._in_brief() for other in self.others)))
        return Table((), rows)

    def _in_brief(self) -> str:
        """The objective, with the free values that tell this optimum from another."""
        problem = self.problem
        free = {n: self.parameters[n] for n in problem.equations.free if n in problem.parameters}
        free |= {"end": self.end} if problem.tables.time.end.range else {}
        where = first_few((f"{name} = {value:.5g}" for name, value in free.items()), _MOST_FREE)
        return f"{self.objective:.8g}" + f" ({where})" * bool(free)


def in_stated_terms(rewrite: Restatement, solution: Solution) -> Solution:
    """A solution of the restated problem as one of the original."""
    with np.errstate(all="ignore"):  # a failed solve may hold anything
        trajectory = rewrite.back(solution.trajectory)
    return replace(
        solution,
        problem=rewrite.original,
        trajectory=trajectory,
        others=tuple(in_stated_terms(rewrite, other) for other in solution.others),
        restated=solution if solution.trajectory.costates is not None else None,
    )
