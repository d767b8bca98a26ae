"""The opening of the report: what to do and when, what that averts, and whether the check agreed."""

from __future__ import annotations

from collections.abc import Iterator

from ocp.epidemic.equilibrium import Equilibria
from ocp.epidemic.reproduction import Threshold
from ocp.errors import Error
from ocp.model.batch import used
from ocp.model.problem import Problem
from ocp.present.page.analysis import Analysis, attempt
from ocp.present.page.content import Heading, Item, Picture, Points, Remark
from ocp.present.page.wording import assumed, course, listed, moment, named, percent, rounded
from ocp.solution.solution import Solution
from ocp.studies import economics
from ocp.studies.appraisal import _violated
from ocp.validate.auditing import Audit
from ocp.validate.verification import Verification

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
        yield from (Heading("What to do"), Points(list(_policy(solution))))
        yield from (Heading("What it achieves"), Points(list(_gains(solution, analysis.baseline))))
    elif problem.tables.objective:
        yield Remark(str(solution), "bad", "There is no policy to recommend.")
    else:
        yield Remark("It is simulated and analysed.", "absent", "The model has no objective.")
    if not isinstance(solution, Solution) and isinstance(analysis.baseline, Solution):
        yield Points(list(_outbreak(analysis.baseline)))
    yield from _picture(analysis)
    if points := list(_besides(analysis)):
        yield from (Heading("Also worth knowing"), Points(points))


def verdict(check: Verification | Error) -> Remark:
    """The outcome of the check, and what it shows."""
    if isinstance(check, Error):
        return Remark(str(check), "bad", _VERDICTS["inconclusive"])
    text = check.reason + _LOCAL * check.passed
    return Remark(text, "good" if check.passed else "bad", _VERDICTS[check.verdict])


def runs(analysis: Analysis) -> dict[str, Solution]:
    """The optimum and the baseline, as far as they exist, by their labels in a figure."""
    off = "Controls at their lowest" if analysis.problem.numbers.off.any() else "No control"
    found = {"Optimal policy": analysis.solution, off: analysis.baseline}
    return {label: one for label, one in found.items() if isinstance(one, Solution)}


def _policy(solution: Solution) -> Iterator[Point]:
    problem, names = solution.problem, list(solution.controls)
    for name in names[:_MOST_POINTS]:
        yield f"{named(problem, name)}:", course(solution, name)
    if others := names[_MOST_POINTS:]:
        yield f"{listed(others, 4)}:", "see the section on the optimum."
    if problem.tables.time.end.range:
        yield "Duration:", f"end at {moment(solution, solution.end)}."
    for name in problem.equations.free:
        if name in problem.parameters:
            yield f"{named(problem, name)}:", f"choose {rounded(solution.parameters[name], 4)}."
        elif name in problem.states:
            yield f"{named(problem, name)}:", f"start at {rounded(solution[name][0], 4)}."


def _gains(solution: Solution, baseline: Solution | Error) -> Iterator[Point]:
    problem = solution.problem
    if isinstance(baseline, Error):
        yield "Objective:", f"{rounded(solution.objective, 6)}."
        yield "With the controls off", f"there is nothing to compare with. {baseline}"
    else:
        yield from _against(solution, baseline)
    for name, report in list(solution.constraints.items())[:_MOST_POINTS]:
        spans = [
            f"at {a}" if a == b else f"from {a} to {b}"
            for a, b in ([moment(solution, t) for t in span] for span in report.times)
        ]
        price = f"At the margin, a unit more of its limit is worth {rounded(report.multiplier)} in the objective."
        binds = f"binds {listed(spans, 3)}".strip() + f". {price}"
        if name in problem.tables.constraints:
            yield f"Constraint {name}:", binds if report.active else "is met with room to spare."


def _against(solution: Solution, baseline: Solution) -> Iterator[Point]:
    problem = solution.problem
    levels = zip(problem.controls, problem.numbers.off, strict=True)
    lowest = listed(f"{name} at {rounded(level)}" for name, level in levels if level)
    without = f"with only {lowest}" if lowest else "with no control"
    ours, theirs = (attempt(economics.burden, one) for one in (solution, baseline))
    if isinstance(ours, float) and isinstance(theirs, float):
        entry = problem.tables.economics.get("burden")
        what = "New infections" if entry is None else entry.label or f"Burden, {entry}"
        unit = _unit(entry.unit) if entry else _people(problem)
        rate = attempt(economics.discount, problem)
        yield f"{what}{', discounted' * bool(rate)}:", _change(ours, theirs, unit, without)
    if total := _infected(problem):
        peaks = (one.evaluate(f"peak({total})") for one in (solution, baseline))
        ends = (one.evaluate(f"final({total})") for one in (solution, baseline))
        (peak, peak_off), (end, end_off) = ([*map(rounded, pair)] for pair in (peaks, ends))
        yield (
            f"{_infected_label(total)}:",
            f"{peak}{_people(problem)} at the peak and {end} at the end, against {peak_off} and "
            f"{end_off} {without}.",
        )
    aim = "lower" if "minimize" in problem.tables.objective else "higher"
    broken = _violated(baseline, solution.tol)
    unbound = f" That is no rival, as it breaks {listed(broken, 4)}." * bool(broken)
    yield (
        f"Objective ({aim} is better):",
        f"{rounded(solution.objective, 6)}, against {rounded(baseline.objective, 6)} {without}."
        + unbound,
    )


def _change(ours: float, theirs: float, unit: str, without: str) -> str:
    both = f"{rounded(ours)}{unit}, against {rounded(theirs)} {without}."
    if abs(ours - theirs) <= 1e-4 * abs(theirs):  # within the error of a part of the objective
        return f"{both} The policy makes next to no difference to this."
    verb = "averts" if ours < theirs else "adds"
    share = f" ({percent(abs(ours - theirs) / theirs)})" if theirs > 0 and ours >= 0 else ""
    return f"{both} The policy {verb} {rounded(abs(ours - theirs))}{unit}{share}."


def _outbreak(baseline: Solution) -> Iterator[Point]:
    if total := _infected(baseline.problem):
        values = baseline.evaluate(total)
        yield (
            f"{_infected_label(total)}{', with the controls off' * bool(baseline.controls)}:",
            f"{rounded(baseline.evaluate(f'peak({total})'))}{_people(baseline.problem)} at the "
            f"peak, near {moment(baseline, baseline.t[values.argmax()])}, and "
            f"{rounded(values[-1])} at the end.",
        )


def _infected(problem: Problem) -> str:
    """The sum of the infected states; nothing if their units say that they cannot be added."""
    names = problem.tables.epidemic.infected if problem.tables.epidemic else ()
    return " + ".join(names) if len({problem[name].unit for name in names}) == 1 else ""


def _infected_label(total: str) -> str:
    return f"Infected ({total})" if len(total) < 40 else "All infected states together"


def _people(problem: Problem) -> str:
    epidemic = problem.tables.epidemic
    return _unit(problem[epidemic.infected[0]].unit) if epidemic and _infected(problem) else ""


def _unit(unit: str) -> str:
    words = {"millions": "million", "thousands": "thousand", "1": ""}
    return f" {words.get(unit, unit)}".rstrip()


def _picture(analysis: Analysis) -> Iterator[Picture]:
    problem, shown = analysis.problem, runs(analysis)
    epidemic = problem.tables.epidemic
    states = list(epidemic.infected if epidemic else problem.states)
    controls = list(problem.controls) * isinstance(analysis.solution, Solution)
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
    if not isinstance(threshold, Error):
        yield f"R0 is {threshold.r0:.4g}.", _meaning(threshold)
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
    given = "The section on thresholds says what this takes as given."
    if used(problem.equations.f, problem.equations.t).any():
        return f"That is for the rates at the start; they change, so it is no threshold. {given}"
    if abs(threshold.r0 - 1) < 1e-6:
        return f"That is the threshold itself. {given}"
    fate = "grows" if threshold.r0 > 1 else "dies out"
    held = not problem.numbers.movable.all() and problem.numbers.off.any()
    when = " with the held controls alone" if held else " with no control" * bool(problem.controls)
    return f"A small outbreak {fate}{when}. {given}"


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
