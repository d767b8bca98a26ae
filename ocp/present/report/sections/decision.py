"""The sections for one who decides: the fit, today, the schedule, the forecast, the assumptions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ocp.epidemic.reproduction.effective import effective_r
from ocp.errors import Error
from ocp.formatting import listed, percent, rounded
from ocp.model.events.instants import date_beside
from ocp.model.problem import Problem
from ocp.optimality.activity import runs
from ocp.planning.forecasting import Course, Forecast, middle
from ocp.present.report.analysis import attempt
from ocp.present.report.content import Heading, Item, Picture, Points, Remark
from ocp.present.report.decision import Decision
from ocp.present.report.sections import findings
from ocp.present.report.sections.wording import assumed, moment, named
from ocp.results.blocks import Table
from ocp.solution.occurrences import occurrence_table
from ocp.solution.samples import MOST_ROWS, course_blocks
from ocp.solution.solution import Solution
from ocp.solution.timetable import Timetable

_MOST_POINTS = 6
_OFTEN = 0.1  # a limit that is broken in a larger share of the draws gets a warning
_POOR_COVER = 0.8  # of the held-out rows, where the band should cover 95%
_TIMES = 7  # at which controls that are not held are shown
Point = tuple[str, str]


def sections(decision: Decision) -> dict[str, Iterator[Item]]:
    """By their titles, in the order of reading."""
    return {
        "The decision": _summary(decision),
        "The data and the fit": _fit(decision.forecast),
        "Where we stand today": _today(decision.forecast),
        "The schedule": _schedule(decision),
        "The forecast": _forecast(decision.forecast),
        "What it assumes": _assumptions(decision),
    }


def _span(low: float, high: float) -> str:
    return f"{rounded(low)} to {rounded(high)}"


def _share(broken: Any) -> str:
    count, draws = int(np.sum(broken)), len(broken)
    return f"{count} of {draws} draws" + f" ({count / draws:.0%})" * (0 < count < draws)


def _summary(decision: Decision) -> Iterator[Item]:
    result, policy = decision.forecast, decision.policy
    yield from _warnings(decision)
    if isinstance(policy, Error):
        tone = "bad" if result.problem.tables.objective else "absent"
        yield Remark(str(policy), tone, "There is no schedule to recommend.")
    elif isinstance(decision.check, Error) or not decision.check.passed:
        yield findings.verdict(decision.check)
    yield Points([*_next_step(result), *_outlook(result)])
    yield Picture(
        "forecast",
        "Lines are for the best estimates. A band holds 95% of the draws from the fit, and leaves "
        "out the scatter of single counts.",
        result,
    )


def _warnings(decision: Decision) -> Iterator[Remark]:
    result = decision.forecast
    evidence, still = result.evidence, result.no_change.path
    if decision.stale:
        yield Remark(
            f"It no longer predicts {listed(decision.stale)} as it did in the fit, so a value or a "
            "formula has changed since. Fit again.",
            "bad",
            "This is not the model that was fitted.",
        )
    if still.past is None and evidence.last_fitted > still.start:
        yield Remark(
            f"So the plan begins at {moment(still, still.start)}, though the data run to "
            f"{moment(still, evidence.last_fitted)}. Add `today` to [time], and a `past` to each "
            "control that has been in use.",
            "bad",
            "The model has no today.",
        )
    elif any((column.fitted.t[:-1] > still.start).any() for column in evidence.columns.values()):
        yield Remark(
            f"They run to {moment(still, evidence.last_fitted)}, and the fit took each control to "
            "go on as its `past` says. Move `today`, or fit with --until.",
            "bad",
            "The fitted data go beyond today.",
        )
    missed = []
    for name, column in evidence.columns.items():
        if column.covered < _POOR_COVER * (rows := len(column.held_out.t)):
            missed.append(f"{column.covered} of the {rows} rows of {name}")
    if missed:
        later = any((column.held_out.t > still.start).any() for column in evidence.columns.values())
        unless = ", unless the controls have changed since today" * later
        yield Remark(
            f"Of the data that were held out, its 95% band covers {listed(missed)}. So the bands "
            f"below are likely to be too narrow as well{unless}.",
            "bad",
            "The fit did not foresee the later data.",
        )
    if decision.hedged is not None and not decision.hedged.chance_shown:
        yield Remark(
            "The section on the schedule says how often each limit was kept.",
            "bad",
            f"Fresh draws do not show a chance of {decision.chance:g}.",
        )
    often = [n for n, b in (result.plan.broken if result.plan else {}).items() if b.mean() > _OFTEN]
    if often and decision.chance is None:
        yield Remark(
            "The schedule is the best one if the estimates are exact, and leaves no margin for "
            "their error. For one that does, add --chance 0.95.",
            "bad",
            f"The limit on {listed(often)} may well be broken.",
        )


def _next_step(result: Forecast) -> Iterator[Point]:
    if result.plan is None:
        return
    path, still = result.plan.path, result.no_change.path
    problem, table = path.problem, path.timetable
    now, so_far = path.at(path.start), still.at(still.start)
    levels = zip(problem.controls, table.controls.values(), strict=False)
    first = {name: values[0] for name, values in levels} or now.controls
    when = f"From {moment(path, path.start)}"
    if not table.periods:
        when += ", at first"
    else:
        when += f" until {moment(path, problem.tables.time.numbered(table.periods[0]['to']))}"
    steps = [
        f"{named(problem, name)} at {rounded(first[name])}"
        + f", where it has been {rounded(so_far[name])}" * (still.past is not None)
        for name, movable in zip(problem.controls, problem.numbers.movable, strict=False)
        if movable
    ]
    if steps:
        yield f"{when}:", f"{listed(steps, _MOST_POINTS)}. The schedule below has the rest."
    for name, found in list(path.impulses.items())[:_MOST_POINTS]:
        if found.sizes:
            t, size = min(zip(found.t, found.sizes, strict=True))
            yield f"On {moment(path, t)}:", f"the next {named(problem, name)}, of {rounded(size)}."


def _outlook(result: Forecast) -> Iterator[Point]:
    courses = _courses(result)
    for name, entry in list(result.problem.stated.tables.constraints.items())[:_MOST_POINTS]:
        parts = [f"{_share(course.broken[name])} {words}" for words, course in courses.items()]
        yield f"The limit {name}, {entry},", f"is broken in {', and in '.join(parts)}."
    for k, one in enumerate(result.watched):
        if one.limits or not any(other.limits for other in result.watched):
            parts = [
                f"{_with_range(*_peaks(result, course, k))} {words}"
                for words, course in courses.items()
            ]
            yield f"{one.title}, at its highest from today on:", f"{'; '.join(parts)}."


def _courses(result: Forecast) -> dict[str, Course]:
    plan = {} if result.plan is None else {"under the schedule": result.plan}
    return plan | {"with no change": result.no_change}


def _peaks(result: Forecast, course: Course, k: int) -> tuple[float, Any]:
    """At the estimates, and in each draw."""
    ahead = result.t >= course.path.start
    own = course.path.evaluate(result.watched[k].formula, result.t[ahead])
    return float(np.max(own)), course.curves[:, k, ahead].max(axis=1)


def _with_range(value: float, draws: Any) -> str:
    low, high = middle(draws)
    return rounded(value) + f" ({_span(low, high)})" * (rounded(low) != rounded(high))


def _fit(result: Forecast) -> Iterator[Item]:
    evidence, still = result.evidence, result.no_change.path
    rows = []
    for name, column in evidence.columns.items():
        t, held = column.fitted.t, len(column.held_out.t)
        fitted = f"{len(t)}, to {moment(still, t[-1])}"
        tested = f"{held}; {column.covered} in the band" if held else "none"
        rows.append((name, str(column.formula), fitted, tested, column.loss))
    yield Table(("Data", "Taken to be", "Rows fitted", "Rows held out", "Scatter"), rows)
    yield Picture("fit", "The data, and the fitted model.", result, {"show": "fit"})
    tables, estimates = result.problem.stated.tables, []
    for name, one in evidence.joint.estimates.items():
        assert one.low is not None and one.high is not None
        value = rounded(one.value) + date_beside(tables, name, one.value)
        prior = [evidence.priors.get(name, "none")] * bool(evidence.priors)
        estimates.append((named(result.problem, name), value, _span(one.low, one.high), *prior))
    yield Table(
        ("Estimated", "Best", "95% interval", *["Prior"] * bool(evidence.priors)), estimates
    )
    yield Points(
        [("", tables.time.dated(note)) for note in (*evidence.notes, *evidence.joint.cautions)]
    )


def _today(result: Forecast) -> Iterator[Item]:
    still, problem = result.no_change.path, result.problem
    yield (
        f"Today is {moment(still, still.start)}. These values are the model's, and the range holds "
        "95% of the draws from the fit."
    )
    states = zip(problem.states, problem.numbers.initial, middle(result.states).T, strict=True)
    rows = [(named(problem, name), rounded(x), _span(*ends)) for name, x, ends in states]
    now = still.at(still.start)
    levels = [(named(problem, name), rounded(now[name]), "") for name in problem.controls]
    yield Table(("", "Best estimate", "Range"), rows[:MOST_ROWS] + levels[:MOST_ROWS])
    if problem.tables.epidemic is not None:
        found = attempt(effective_r, still, t=still.start)
        if not isinstance(found, Error) and np.isfinite(r := float(found.r[0])):
            fate = "growing" if r > 1 else "shrinking"
            yield f"As things are, a case infects {r:.2f} others: the outbreak is {fate}."


def _schedule(decision: Decision) -> Iterator[Item]:
    plan = decision.forecast.plan
    if plan is None:
        yield Remark(str(decision.policy), "absent", "There is none.")
        return
    path, time = plan.path, plan.path.problem.tables.time
    (sense, goal), *_ = path.problem.stated.tables.objective.items()
    aim = f"This is the policy with the {'least' if sense == 'minimize' else 'greatest'} {goal}"
    if decision.chance is not None:
        yield f"{aim}, on average, that keeps each limit with a chance of {decision.chance:.4g}."
    else:
        within = " that keeps the limits" * bool(path.problem.tables.constraints)
        yield f"{aim}{within}, if the best estimates are right."
    if path.periods:
        yield _periods(plan, path.timetable)
        yield "A period ends as the next begins. This table is in data/schedule.xlsx too."
    elif path.problem.controls:
        samples = path.at(np.linspace(path.start, path.end, _TIMES))
        yield from course_blocks(samples.t, samples.summary("controls"), time)
        yield "The controls change all the time. For a schedule of periods, add --every 14."
    if path.problem.impulses:
        yield occurrence_table(path.impulses, time)
    if (hedged := decision.hedged) is not None and (tried := hedged.out_of_sample) is not None:
        shares = [
            (
                f"The limit {name}",
                f"was kept in {percent(kept.share)} of {tried.samples} fresh draws "
                f"(95% interval {percent(kept.low)} to {percent(kept.high)}).",
            )
            for name, kept in list(tried.limits.items())[:_MOST_POINTS]
        ]
        yield Points([*shares, *(("", time.dated(note)) for note in hedged.notes)])


def _periods(plan: Course, table: Timetable) -> Table:
    rows = [
        [
            *map(str, period.values()),
            *(rounded(levels[k]) for levels in table.controls.values()),
            *(_with_range(x[k], plan.limited[title][:, k]) for title, x in table.limited.items()),
        ]
        for k, period in enumerate(table.periods)
    ]
    limited = (f"{title} (95% range)" for title in table.limited)
    return Table(("From", "Until", *table.controls, *limited), rows)


def _forecast(result: Forecast) -> Iterator[Item]:
    still, courses = result.no_change.path, _courses(result)
    draws = len(result.states)
    yield (
        f"The model was run for {draws} draws from the fit, each with its own past. No change "
        "means that each control stays where it was just before today. Brackets hold 95% of the "
        "draws." + f" Another {result.failed} draws could not be simulated." * bool(result.failed)
    )
    rows = []
    for k, one in enumerate(result.watched):
        peaks = (_with_range(*_peaks(result, course, k)) for course in courses.values())
        ends = (
            _with_range(c.path.evaluate(one.formula, c.path.end), c.curves[:, k, -1])
            for c in courses.values()
        )
        rows += [
            [f"{one.title}, highest", *peaks],
            [f"{one.title}, {moment(still, still.end)}", *ends],
        ]
    for name in list(result.no_change.broken)[:MOST_ROWS]:
        rows.append([f"{name} is broken in", *(_share(c.broken[name]) for c in courses.values())])
    for entry in result.problem.stated.tables.objective.values():
        rows.append([f"{entry}", *(rounded(c.path.objective) for c in courses.values())])
    yield Table(("", *(words.capitalize() for words in courses)), rows)


def _assumptions(decision: Decision) -> Iterator[Item]:
    result = decision.forecast
    problem, still = result.problem.stated, result.no_change.path
    yield Points(list(_premises(problem, result)))
    fitted = result.evidence.joint.estimates
    known = [
        (
            named(problem, name),
            rounded(value := still.parameters[name], 4) + date_beside(problem.tables, name, value),
            entry.source or "assumed" * entry.assumed,
        )
        for name, entry in problem.parameters.items()
        if name not in fitted and entry.range is None
    ]
    if known:
        width = 3 if any(source for *_, source in known) else 2
        yield Heading("Values that are taken as known")
        yield Table(("Name", "Value", "Source")[:width], [row[:width] for row in known[:MOST_ROWS]])
        yield "The section on the model lists the others." * (len(known) > MOST_ROWS)
    if not isinstance(decision.policy, Error):
        yield findings.verdict(decision.check)


def _premises(problem: Problem, result: Forecast) -> Iterator[Point]:
    still = result.no_change.path
    yield (
        "The model is right, and stays so.",
        "The bands hold only the uncertainty of the fitted values. They allow for no error in the "
        "equations or in the values below, and for no change in the disease, in behaviour or in "
        "reporting.",
    )
    if problem.assumed:
        yield "No source gives", f"{assumed(problem, 8)}."
    if still.past is not None:
        for name in list(problem.controls)[:_MOST_POINTS]:
            yield f"{named(problem, name)} has been", f"{_course_so_far(still.past, name)}."
    if result.plan is not None:
        yield (
            "The schedule is kept to, whatever new data show.",
            "In practice, fit again and plan again before each period.",
        )
        yield (
            f"Nothing after {moment(still, still.end)} counts.",
            "So a plan may ease off towards its end, and leave a rising outbreak behind it.",
        )


def _course_so_far(past: Solution, name: str) -> str:
    """Its steps, if it has a few; or else its range."""
    breaks = past.trajectory.breaks
    values = past.at((breaks[:-1] + breaks[1:]) / 2)[name]
    if len(steps := runs(values)) > _MOST_POINTS:
        return f"between {rounded(values.min())} and {rounded(values.max())}"
    return listed(f"{rounded(values[a])} until {moment(past, breaks[b])}" for a, b in steps)
