"""The report's opening: what to do and when, what that averts, and whether the check agreed."""

from __future__ import annotations

from collections.abc import Iterator

from ocp.auditing.audit import Audit
from ocp.economics import outcomes as economics
from ocp.epidemic.reproduction.number import Threshold
from ocp.epidemic.stability.equilibrium import Equilibria
from ocp.errors import Error
from ocp.formatting import listed, percent, rounded
from ocp.model.events.instants import date_beside
from ocp.model.groups.values import by_key
from ocp.model.infection.cycle import varies_in_time
from ocp.model.infection.populations import hosts_note, infected_hosts
from ocp.model.levers import levers
from ocp.model.problem import Problem
from ocp.optimality.conditions import broken_constraints
from ocp.present.report.analysis import Analysis, attempt, choices
from ocp.present.report.content import Heading, Item, Picture, Points, Remark
from ocp.present.report.epidemic import infected_total
from ocp.present.report.sections.wording import assumed, course, moment, named
from ocp.solution.negatives import negative_note_on
from ocp.solution.solution import Solution
from ocp.verification.verdict import Verification

_MOST_POINTS = 8
_LOCAL = " That shows a local optimum of this model, not a global one, nor that the model is true."
_VERDICTS = {
    "agree": "The check agrees.",
    "conditions hold": "The optimality conditions hold.",
    "disagree": "The check disagrees: do not rely on this policy.",
    "inconclusive": "The check was inconclusive: this policy is unconfirmed.",
}
Point = tuple[str, str]


def findings(analysis: Analysis) -> Iterator[Item]:
    """The verdict comes first, since all that follows depends on it."""
    problem, solution = analysis.problem, analysis.solution
    if isinstance(solution, Solution):
        yield verdict(analysis.check)
        if negative := negative_note_on(solution):
            yield Remark(negative, "bad", "The policy counts on people who do not exist.")
        yield from (Heading("What to do"), Points(list(_policy(solution))))
        yield from solution.timetable.blocks()
        yield from (Heading("What it achieves"), Points(list(_gains(solution, analysis.baseline))))
    elif problem.tables.objective:
        yield Remark(str(solution), "bad", "There is no policy to recommend.")
    elif isinstance(analysis.baseline, Error):
        yield Remark(str(analysis.baseline), "bad", "The model cannot be simulated.")
    else:
        yield Remark("It is simulated and analysed.", "absent", "The model has no objective.")
    if not isinstance(solution, Solution) and isinstance(analysis.baseline, Solution):
        when = ", with the controls off" * bool(levers(problem.equations, problem.numbers))
        yield Points(list(_outbreak(analysis.baseline, when)))
    yield from _picture(analysis)
    if points := list(_besides(analysis)):
        yield from (Heading("Also worth knowing"), Points(points))


def verdict(check: Verification | Error) -> Remark:
    """The outcome of the check, and what it shows."""
    if isinstance(check, Error):
        return Remark(str(check), "bad", _VERDICTS["inconclusive"])
    text = check.reason + _LOCAL * check.passed
    headline = _VERDICTS[check.verdict]
    if check.verdict == "conditions hold" and check.second_opinion and check.second_opinion.agrees:
        headline = "The optimality conditions hold, and a second method finds the same optimum."
    if check.passed and check.solution.trajectory.costates is None:
        headline = "No nearby values are better."
    return Remark(text, "good" if check.passed else "bad", headline)


def runs(analysis: Analysis) -> dict[str, Solution]:
    """The optimum and the baseline, as far as they exist, by their labels in a figure."""
    numbers = analysis.problem.numbers
    off = "Controls at their lowest" if numbers.off.any() else "No control"
    found = {"Optimal policy": analysis.solution}
    # With nothing to choose, the two are one.
    if levers(analysis.problem.equations, numbers) or isinstance(analysis.solution, Error):
        found[off] = analysis.baseline
    return {label: one for label, one in found.items() if isinstance(one, Solution)}


def _policy(solution: Solution) -> Iterator[Point]:
    problem, names = solution.problem, list(solution.controls)
    if solution.past is not None:
        yield f"Today is {moment(solution, solution.start)}.", "Totals and limits count from it."
    for name in names[:_MOST_POINTS]:
        yield f"{named(problem, name)}:", course(solution, name)
    if others := names[_MOST_POINTS:]:
        yield f"{listed(others, 4)}:", "see the section on the optimum."
    yield from _impulses(solution)
    if solution.search:
        yield "The schedule:", str(solution.search)
    if problem.tables.time.end.range:
        yield "Duration:", f"end at {moment(solution, solution.end)}."
    for name in choices(problem):
        if name in problem.parameters:
            value = solution.parameters[name]
            date = date_beside(problem.tables, name, value)
            yield f"{named(problem, name)}:", f"choose {rounded(value, 4)}{date}."
        elif name in problem.states:
            yield f"{named(problem, name)}:", f"start at {rounded(solution[name][0], 4)}."


def _impulses(solution: Solution) -> Iterator[Point]:
    names = list(solution.impulses)
    for name in names[:_MOST_POINTS]:
        found = solution.impulses[name]
        sizes = [f"{rounded(size)} " for size in found.sizes] or [""] * len(found.t)
        events = [
            f"{size}at {moment(solution, t)}"
            for t, size in sorted(zip(found.t, sizes, strict=True))
        ]
        yield f"{named(solution.problem, name)}:", f"{listed(events) or 'not within the horizon'}."
    if others := names[_MOST_POINTS:]:
        yield f"{listed(others, 4)}:", "see the section on the optimum."


def _gains(solution: Solution, baseline: Solution | Error) -> Iterator[Point]:
    problem = solution.problem
    if not levers(problem.equations, problem.numbers):
        yield from _outbreak(solution, "")
        yield "Objective:", f"{rounded(solution.objective, 6)}."
    elif isinstance(baseline, Error):
        yield "Objective:", f"{rounded(solution.objective, 6)}."
        yield "With the controls off", f"there is nothing to compare with. {baseline}"
    else:
        yield from _against(solution, baseline)
        if choices(problem):
            yield "The comparison", "switches off only the controls, and keeps the other choices."
    yield from _constraints(solution)


def _constraints(solution: Solution) -> Iterator[Point]:
    """Those that bind come first, so that a long list hides none of them behind idle ones."""
    reports = {n: solution.constraints[n] for n in solution.problem.tables.constraints}
    binding = [name for name, report in reports.items() if report.active]
    for name in binding[:_MOST_POINTS]:
        spans = [
            f"at {a}" if a == b else f"from {a} to {b}"
            for a, b in ([moment(solution, t) for t in span] for span in reports[name].times)
        ]
        price = reports[name].multiplier
        change = f"{'raises' if price > 0 else 'lowers'} the objective by {rounded(abs(price))}"
        worth = f" At the margin, raising its limit {change} per unit." * (abs(price) > 0)
        yield f"Constraint {name}:", f"binds {listed(spans, 3)}".strip() + f".{worth}"
    if others := binding[_MOST_POINTS:]:
        yield "Also binding:", f"{listed(others)}."
    if idle := [name for name in reports if name not in binding]:
        caveat = " With levels, it may still rule out a better schedule." * bool(solution.search)
        yield "Met with room to spare:", f"{listed(idle)}.{caveat}"


def _against(solution: Solution, baseline: Solution) -> Iterator[Point]:
    problem = solution.problem
    levels = zip(problem.controls, problem.numbers.off, strict=False)
    lowest = listed(f"{name} at {rounded(level)}" for name, level in levels if level)
    without = f"with only {lowest}" if lowest else "with no control"
    ours, theirs = (attempt(economics.burden, one) for one in (solution, baseline))
    if isinstance(ours, float) and isinstance(theirs, float):
        entry = problem.tables.economics.get("burden")
        what = "New infections" if entry is None else entry.label or f"Burden, {entry}"
        epidemic, people = problem.tables.epidemic, infected_hosts(problem)
        entered = [name for name in (epidemic.new_infections if epidemic else ()) if name in people]
        infections = by_key(entered, problem.tables.families)
        if entry is None and len(infections) > 1:
            what += f" ({listed(infections, 4)} together)"
        unit = _unit(entry.unit) if entry else _people(problem)
        rate = attempt(economics.discount, problem)
        yield f"{what}{', discounted' * bool(rate)}:", _change(ours, theirs, unit, without)
    if total := infected_total(problem):
        peaks = [one.evaluate(f"peak({total})") for one in (solution, baseline)]
        ends = [one.evaluate(f"final({total})") for one in (solution, baseline)]
        (peak, peak_off), (end, end_off) = ([*map(rounded, pair)] for pair in (peaks, ends))
        yield (
            f"{_infected_label(total)}:",
            f"{peak}{_people(problem)} at the peak and {end} at the end, against {peak_off} and "
            f"{end_off}{_people(problem)} {without}.",
        )
        if ends[0] > max(1.1 * ends[1], 0.1 * peaks[0]):
            yield (
                "The outbreak is not over:",
                f"more are infected at the end than {without}. What follows is not counted, so "
                "infections may be postponed rather than averted. Try a longer horizon.",
            )
    aim = "lower" if "minimize" in problem.tables.objective else "higher"
    broken = broken_constraints(baseline.form, baseline.trajectory, solution.tol)
    if broken:
        without += f", which breaks the constraint{'s' * (len(broken) > 1)} {listed(broken, 4)}"
    yield (
        f"Objective ({aim} is better):",
        f"{rounded(solution.objective, 6)}, against {rounded(baseline.objective, 6)} {without}.",
    )


def _change(ours: float, theirs: float, unit: str, without: str) -> str:
    both = f"{rounded(ours)}{unit}, against {rounded(theirs)}{unit} {without}."
    if abs(ours - theirs) <= 1e-4 * abs(theirs):  # within the error of a part of the objective
        return f"{both} The policy makes next to no difference to this."
    verb = "averts" if ours < theirs else "adds"
    share = f" ({percent(abs(ours - theirs) / theirs)})" if theirs > 0 and ours >= 0 else ""
    return f"{both} The policy {verb} {rounded(abs(ours - theirs))}{unit}{share}."


def _outbreak(run: Solution, when: str) -> Iterator[Point]:
    if total := infected_total(run.problem):
        values = run.evaluate(total)
        yield (
            f"{_infected_label(total)}{when}:",
            f"{rounded(run.evaluate(f'peak({total})'))}{_people(run.problem)} at the "
            f"peak, near {moment(run, run.t[values.argmax()], 3)}, and "
            f"{rounded(values[-1])} at the end.",
        )


def _infected_label(total: str) -> str:
    return f"Infected ({total})" if len(total) < 40 else "All infected hosts together"


def _people(problem: Problem) -> str:
    return _unit(problem[infected_hosts(problem)[0]].unit) if infected_total(problem) else ""


def _unit(unit: str) -> str:
    words = {"millions": "million", "thousands": "thousand", "1": ""}
    return f" {words.get(unit, unit)}".rstrip()


def _picture(analysis: Analysis) -> Iterator[Picture]:
    problem, shown = analysis.problem, runs(analysis)
    epidemic = problem.tables.epidemic
    families = problem.tables.families
    states = list(by_key(epidemic.infected if epidemic else problem.states, families))
    controls = list(by_key(problem.controls, families)) * isinstance(analysis.solution, Solution)
    if shown:
        what = f"The {'infected ' * bool(epidemic)}states"
        caption = f"The controls and t{what[1:]}." if controls else f"{what}."
        names = [*controls, *states] if len(controls) + len(states) <= 12 else None
        yield Picture(
            "findings", caption if names else "The model's course.", shown, {"names": names}
        )


def _besides(analysis: Analysis) -> Iterator[Point]:
    problem, threshold, comparison = analysis.problem, analysis.threshold, analysis.comparison
    if problem.assumed:
        yield (
            "Assumed values:",
            f"these findings rest on {assumed(problem, 8)}, which the source does not give.",
        )
    if note := hosts_note(problem):
        yield "Who is counted:", note
    if not isinstance(threshold, Error):
        chosen = " at the chosen values" * (threshold.problem.parameters != problem.parameters)
        given = "The section on thresholds says what this takes as given."
        yield f"R0 is {threshold.r0:.4g}{chosen}.", f"{_meaning(threshold)} {given}"
        if parts := threshold.detailed:
            each = (f"{one.r0:.4g} through {listed(one.states, 4)}" for one in parts)
            yield "Each component has its own R0:", f"{'; '.join(each)}."
        yield from _persistence(threshold, analysis.equilibria)
    if not isinstance(comparison, Error) and len(comparison) > 2:
        efficient = f"the efficient ones, cheapest first, are {listed(comparison.frontier)}."
        if len(comparison.frontier) == 1:
            efficient = f"{comparison.frontier[0]} is the only efficient one."
        if (wtp := comparison.wtp) is not None:
            efficient += f" At a willingness to pay of {wtp:g}, {comparison.best().name} is best."
        if failed := [row.name for row in comparison if row.name not in comparison.solutions]:
            efficient += f" That is without {listed(failed)}, for which no optimum was found."
        yield "Strategies:", efficient
    if not isinstance(analysis.audit, Error):
        yield "Equations derived by hand:", _audited(analysis.audit)


def _meaning(threshold: Threshold) -> str:
    problem = threshold.problem
    if threshold.period is None and varies_in_time(problem):
        return "That is for the rates at the start. They change with time, so it is no threshold."
    if abs(threshold.r0 - 1) < 1e-6:
        return "That is the threshold itself."
    fate = "grows" if threshold.r0 > 1 else "dies out"
    held = not problem.numbers.movable.all() and problem.numbers.off.any()
    when = " with the held controls alone" if held else " with no control" * bool(problem.controls)
    return f"A small outbreak {fate}{when}."


def _persistence(threshold: Threshold, equilibria: Equilibria | Error) -> Iterator[Point]:
    """R0 below 1 must not be read as the end of the disease where it is not."""
    found = () if isinstance(equilibria, Error) else equilibria
    if threshold.r0 < 1 and any(one.stable and not one.disease_free for one in found):
        yield "The infection can persist even so:", "there is a stable endemic equilibrium."


def _audited(audit: Audit) -> str:
    wrong = [label for label, check in audit.checks.items() if check.correct is False]
    which = f" The wrong one{'s are' if len(wrong) > 1 else ' is'} the {listed(wrong)}."
    unused = " The findings here rest on none of them."
    return audit.summary + (which + unused) * bool(wrong)
