"""`compare`: solve each strategy of a model, and rank them by cost-effectiveness."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ocp.economics import outcomes as economics
from ocp.economics.appraisal import Appraisal, Plan, appraise, is_better
from ocp.economics.dominance import FAILED, Strategy
from ocp.economics.frontier import MAX_STRATEGIES, ranked
from ocp.economics.outcomes import NO_CONTROL
from ocp.economics.ranking import Ranking, checked_wtp
from ocp.errors import ModelError, SolveError, suggest
from ocp.formatting import telling
from ocp.model.equations import END
from ocp.model.levers import switched_off
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.named import Named, normal_name
from ocp.numerics.signals import passing_on_signals
from ocp.parallel.running import Failure, Runner
from ocp.results.blocks import Block, Table
from ocp.results.result import heading
from ocp.solution.negatives import negative_notes
from ocp.solution.solution import Solution
from ocp.solution.storage import Model, as_problem
from ocp.solving import check_request

Settings = tuple[str, float, int, int]  # the method, tol, starts and seed of `solve`
Results = dict[str, Appraisal | Failure]


@dataclass(frozen=True)
class Outcome(Strategy):
    """A strategy of a model. If its status is "failed", its numbers are NaN and `reason` says why.

    `violates` names the constraints that it breaks; only one that was not optimised can. `acer` is
    the average cost-effectiveness ratio, its cost over its effect, both against no control.
    `averted` is its effect as a share of the burden with no control.
    """

    objective: float = math.nan
    burden: float = math.nan
    controls: tuple[str, ...] = ()
    violates: tuple[str, ...] = ()
    reason: str = ""
    acer: float | None = None
    averted: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Ranking[Outcome]):
    """A `Ranking` of a model's strategies, whose rows are `Outcome`s: the result of `compare`.

    Attributes:
        problem: The model.
        solutions: The solution of each strategy that did not fail.

    Examples:
        >>> comparison = ocp.compare("education", workers=1)
        >>> comparison.solutions["no control"].status, round(comparison["alpha"].effect, 2)
        ('simulated', 0.61)
    """

    problem: Problem
    solutions: Named[Solution]

    def blocks(self) -> list[Block]:
        solved = [row for row in self if row.status != FAILED]
        cost, effect = max(r.cost_error for r in solved), max(r.effect_error for r in solved)
        errors = f"up to about {cost:.1g} in a cost and {effect:.1g} in a burden"
        averages = [
            (row.name, row.averted and 100 * row.averted, row.acer)
            for row in solved
            if row.name != NO_CONTROL
        ]
        uses = [
            (name, ", ".join(row.controls))
            for name, row in self.strategies.items()
            if row.controls and not all(control in name for control in row.controls)
        ]
        return [
            *heading(self.problem),
            *self._ranking("objective", "cost", "burden", "effect"),
            Table(["Strategy", "Averted, %", "ACER"], averages, "Against no control"),
            Table((), sorted(uses), "Controls in use"),
            self._terms(
                ("ACER", "cost over effect, against no control"),
                ("Error", f"{errors}; closer ones are tied"),
            ),
        ]

    def _data(self) -> dict[str, Any]:
        return super()._data() | {"assumed": self.problem.assumed}

    def _column(self, field: str) -> list[Any]:
        cells = super()._column(field)
        if field != "objective":
            return cells
        return telling(cells, max(one.absolute_error for one in self.solutions.values()))


@passing_on_signals
def compare(
    problem: Model,
    strategies: Iterable[str] | Mapping[str, Iterable[str]] | None = None,
    *,
    constant: Any = None,
    wtp: float | None = None,
    cost: Any = None,
    burden: Any = None,
    discount: Any = None,
    method: str = "collocation",
    tol: float = 1e-6,
    starts: int = 1,
    seed: int = 0,
    workers: int | None = None,
    executor: Any = None,
    scheduler: str | None = None,
) -> Comparison:
    """Solve each strategy, and rank them beside no control by cost and by burden averted.

    Args:
        problem: The model.
        strategies: Some of the model's by name, or new names with their controls. By default the
            model's own, or else every subset of the controls.
        constant: Constant controls to add: True for each strategy at its best constant levels, a
            mapping such as `{"u": 0.5}` for given ones, a number for all controls at that level, or
            a list of these.
        wtp: A willingness to pay for a unit of burden averted.
        cost: A total, in place of that of `[economics]`.
        burden: The same, for what is to be averted.
        discount: The same, for the rate of discount.
        method: That of `solve`.
        tol: That of `solve`.
        starts: That of `solve`.
        seed: That of `solve`.
        workers: As for `scan`.
        executor: As for `scan`.
        scheduler: As for `scan`.

    Returns:
        The ranking. A strategy with no optimum is a row with its reason.

    Raises:
        ModelError: The model has no objective, a strategy or a control is unknown, or the model
            does not say what cost and burden are.
        SolveError: There is no result with no control, or the workers cannot run.

    Examples:
        >>> ocp.compare("education", wtp=5000, workers=1).best().name
        'alpha'
    """
    problem = as_problem(problem, "compare")
    check_request(problem, method, tol, None, starts, seed)
    wtp = checked_wtp(wtp)
    problem = economics.with_economics(problem, cost=cost, burden=burden, discount=discount)
    plans, how = _plans(problem, strategies, constant), (method, tol, starts, seed)
    return _compared(problem, plans, wtp, how, workers, executor, scheduler)


def compare_with(
    optimum: Solution, problem: Problem, strategies: Any, wtp: float | None, how: Settings
) -> Comparison:
    """As `compare`, for a caller who has solved the problem so. That solve is not repeated."""
    plans = _plans(problem, strategies, None)
    for name, plan in plans.items():
        if plan.optimised and not switched_off(problem.equations, problem.numbers, plan.controls):
            plans[name] = replace(plan, optimum=optimum)
    return _compared(problem, plans, wtp, how)


def _compared(
    problem: Problem, plans: dict[str, Plan], wtp: float | None, how: Settings, *placement: Any
) -> Comparison:
    definitions, tol = economics.definitions(problem), how[1]
    job = partial(appraise, problem, *how)
    baseline = _baseline(job)
    with Runner(job, *placement, step="Solving strategies") as runner:
        found = dict(zip(plans, runner.all(list(plans.values())), strict=True))
        results: Results = {NO_CONTROL: baseline, **found}
        plans = {NO_CONTROL: Plan(()), **plans}
        beaten = _beaten(plans, results, tol)
        retries = [replace(plans[name], guess=guess) for name, (_, guess) in beaten.items()]
        for name, new in zip(beaten, runner.all(retries), strict=True):
            old = results[name]
            if isinstance(new, Appraisal) and (
                isinstance(old, Failure) or is_better(new.solution, old.solution, tol)
            ):
                results[name] = new
    # Of tied strategies, the one with the fewest controls stands for the others.
    order = sorted(plans, key=lambda name: len(plans[name].controls))
    rows = ranked([_outcome(name, plans[name], results[name], baseline) for name in order], wtp)
    solved = {name: r.solution for name in rows if isinstance(r := results[name], Appraisal)}
    notes = (
        *_setting_notes(problem, solved),
        *_row_notes(rows, _beaten(plans, results, tol)),
        *negative_notes(solved.values(), "strategies"),
        *economics.notes(problem),
    )
    return Comparison(rows, wtp, definitions, notes, problem, Named(solved))


def _baseline(job: partial[Appraisal]) -> Appraisal:
    try:
        return job(Plan(()))
    except SolveError as error:
        raise SolveError(f"With no control, against which effects are measured: {error}") from None


def _plans(problem: Problem, strategies: Any, constant: Any) -> dict[str, Plan]:
    chosen = _chosen(problem, strategies)
    if chosen.pop(NO_CONTROL, ()):
        raise ModelError(f"The strategy '{NO_CONTROL}' has controls in use. Rename it.")
    plans = {name: Plan(controls) for name, controls in chosen.items()}
    requests = constant if isinstance(constant, list | tuple) else [constant]
    for request in requests:
        if request is True:
            if END in problem.equations.free:
                raise ModelError(
                    "The best constant levels need a fixed final time. Set `end`, or give levels."
                )
            added = {f"{n} (constant)": Plan(c, steady=True) for n, c in chosen.items() if c}
        elif request is None or request is False:
            continue
        else:
            levels = _levels(problem, request)
            name = " ".join(f"{control}={level:.10g}" for control, level in levels.items())
            added = {name: Plan(tuple(levels), levels)}
        if clash := chosen.keys() & added.keys():
            raise ModelError(f"The strategy '{min(clash)}' has a constant one's name. Rename it.")
        plans |= added
    if not 0 < len(plans) < MAX_STRATEGIES:
        raise ModelError(
            f"There are {len(plans):,} strategies. Give from 1 to {MAX_STRATEGIES - 1:,}."
        )
    return plans


def _chosen(problem: Problem, strategies: Any) -> dict[str, tuple[str, ...]]:
    if isinstance(strategies, Mapping):
        return {str(name): _controls(problem, used) for name, used in strategies.items()}
    if strategies is None:
        return dict(economics.strategies(problem))
    chosen = {}
    for name in _listed(strategies):
        if name in problem.strategies:
            chosen[name] = problem.strategies[name]
        elif "+" in name or name in problem.controls or name in problem.impulses:
            chosen[name] = _controls(problem, name.split("+"))
        elif name != NO_CONTROL:
            remedy = suggest(name, [*problem.strategies, *problem.controls, *problem.impulses])
            raise ModelError(f"There is no strategy '{name[:40]}'. {remedy}")
    return chosen


def _listed(names: Any) -> list[str]:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [normal_name(str(name)) for name in (names if several else [names])]


def _controls(problem: Problem, given: Any) -> tuple[str, ...]:
    with Origin().at():
        names = [each for name in _listed(given) for each in problem.equations.names.selected(name)]
    for name in names:
        if name not in problem.controls and name not in problem.impulses:
            raise ModelError(f"'{name[:40]}' is not a control. {suggest(name, problem.controls)}")
    return tuple(dict.fromkeys(names))


def _levels(problem: Problem, request: Any) -> dict[str, float]:
    ranges = zip(problem.numbers.lower, problem.numbers.upper, strict=True)
    bounds = dict(zip(problem.controls, ranges, strict=False))  # the delayed values come last
    if isinstance(request, numbers.Real):
        request = {name: request for name, (low, high) in bounds.items() if low < high}
    if not (isinstance(request, Mapping) and request):
        raise ModelError(
            f"constant is {request!r}. Give True, a number, or levels such as {{'u': 0.5}}."
        )
    levels = {}
    each = [(name, x) for given, x in request.items() for name in _controls(problem, str(given))]
    for name, level in each:
        if name not in bounds:
            raise ModelError(f"'{name}' is an impulse, and has no level. Set its `value` instead.")
        (low, high), allowed = bounds[name], problem.numbers.levels[list(bounds).index(name)]
        if allowed.size and level not in allowed.tolist():
            raise ModelError(f"{name} cannot be held at {level!r}. Give one of its `levels`.")
        if not (isinstance(level, numbers.Real) and low <= level <= high and math.isfinite(level)):
            raise ModelError(
                f"{name} cannot be held at {level!r}. Give a number from {low:g} to {high:g}."
            )
        levels[name] = float(level)
    return levels


def _beaten(
    plans: Mapping[str, Plan], results: Results, tol: float
) -> dict[str, tuple[str, Solution]]:
    """Each strategy that did worse than a policy which it could have followed, with the best one.

    Its solve has then failed for want of a start, or has stopped at a poor local optimum.
    """
    solved = {
        n: r.solution for n, r in results.items() if isinstance(r, Appraisal) and not r.violates
    }
    merit = sorted(solved, key=lambda n: solved[n].form.bolza.sense * solved[n].objective)
    beaten = {}
    for name, plan in plans.items():
        rival = next((n for n in merit if n != name and _allows(plan, plans[n])), None)
        if rival and (name not in solved or is_better(solved[rival], solved[name], tol)):
            beaten[name] = rival, solved[rival]
    return beaten


def _allows(plan: Plan, other: Plan) -> bool:
    steady = other.steady or not other.optimised
    return plan.optimised and {*other.controls} <= {*plan.controls} and (steady or not plan.steady)


def _outcome(name: str, plan: Plan, result: Appraisal | Failure, baseline: Appraisal) -> Outcome:
    if isinstance(result, Failure):
        return Outcome(
            name, math.nan, math.nan, FAILED, controls=plan.controls, reason=result.reason
        )
    # The baseline's error is common to all effects and cancels between them, so it is its own.
    effect = baseline.burden - result.burden
    gains = effect > result.burden_error + baseline.burden_error
    return Outcome(
        name,
        result.cost,
        effect,
        cost_error=result.cost_error,
        effect_error=result.burden_error,
        objective=result.solution.objective,
        burden=result.burden,
        controls=plan.controls,
        violates=result.violates,
        acer=(result.cost - baseline.cost) / effect if gains else None,
        averted=effect / baseline.burden if baseline.burden > 0 else None,
    )


def _setting_notes(problem: Problem, solutions: Mapping[str, Solution]) -> Iterator[str]:
    values, e = problem.numbers, problem.equations
    for name, off, movable in zip(problem.controls, values.off, values.movable, strict=False):
        if not movable:
            yield f"{name} is held at {off:g} in every row, also with no control."
        elif off:
            yield f"{name} cannot be 0, so it counts as off at {off:g}."
    designs = [name for name in e.free if name not in e.peaks and name not in e.sizes]
    if free := ["end" if name == END else name for name in designs]:
        guessed = [name for name, one in solutions.items() if one.status == "simulated"]
        yield f"Each row has its own optimal {', '.join(free)}." + (
            f" For {', '.join(guessed)} none was found, and the first guess stands." * bool(guessed)
        )
    if END in e.free:
        yield "Costs and burdens thus cover different spans of time. Set `end` to compare over one."
    elif (left := math.exp(-economics.discount(problem) * (values.end - values.start))) < 1e-3:
        yield (
            f"Discounting leaves the end of the horizon a weight of {left:.1g}. The rate is a "
            f"fraction per {problem.tables.time.unit or 'unit of time'}: check that it is meant so."
        )


def _row_notes(rows: Named[Outcome], beaten: Mapping[str, tuple[str, Solution]]) -> Iterator[str]:
    for name, row in rows.items():
        if row.status == FAILED:
            yield f"{name} failed, and the ranking is without it. {row.reason}"
        elif name in beaten:
            yield (
                f"{name} is at a poor local optimum: it could follow {beaten[name][0]}, which has "
                "a better objective. Try more starts."
            )
        if row.violates:
            yield f"{name} breaks the constraint {', '.join(row.violates)}, and is ranked even so."
        if row.effect < -(row.effect_error + rows[NO_CONTROL].effect_error):
            yield f"{name} adds to the burden: its effect is negative."
        if row.icer and row.icer_error and row.icer_error > 0.05 * row.icer:
            yield (
                f"The ICER of {name} may be off by {row.icer_error / row.icer:.0%}, as it differs "
                f"little from {row.versus}. A smaller tolerance narrows that."
            )
