"""`report`: the whole analysis of a model as one page, with its files beside it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp import progress
from ocp.economics.ranking import checked_wtp
from ocp.ensembles.sampling import MAX_ROWS
from ocp.errors import Error, ModelError, check_count, suggest
from ocp.files import PathLike, write_text
from ocp.named import Named
from ocp.numerics.signals import passing_on_signals
from ocp.present.plotting import plot, save_figure
from ocp.present.report import attachments, latex, web
from ocp.present.report.analysis import Analysis, Settings, analyse
from ocp.present.report.content import Item, Picture, Remark, Section, as_blocks
from ocp.present.report.folder import Folder
from ocp.present.report.sections.outline import sections_of
from ocp.results.blocks import Block, Table, as_text
from ocp.results.result import Result
from ocp.solution.solution import Solution, check_tolerance
from ocp.solution.storage import Model, as_problem
from ocp.verification.verdict import Verification

if TYPE_CHECKING:
    from ocp.fitting.result import Fit

_FORMATS = ("png", "pdf", "svg")
_SAMPLES = 200  # of a forecast: five draws then lie beyond each edge of its band
_SAMPLE_RANGE = (20, 20_000)


@dataclass(frozen=True, repr=False)
class Report(Result):
    """What `report` wrote and found. The table has a row for each file.

    Attributes:
        page: The path of the HTML file.
        files: All that was written, relative to the page's folder.
        findings: The page's opening, as text.
        verdict: That of the check; "failed" if no optimum was found; or None for a model with no
            objective that could be simulated.
        objective: The optimum, or None if there is none.
        omitted: Why each absent part is absent, by the title of its section.

    Examples:
        >>> decay = ocp.Problem(time={"end": 10}, states={"I": 1}, dynamics={"I": "-0.2*I"})
        >>> written = ocp.report(decay, "decay")
        >>> written.verdict, "latex/report.tex" in written.files
        (None, True)
    """

    page: Path
    files: tuple[str, ...]
    findings: str
    verdict: str | None
    objective: float | None
    omitted: Named[str]

    @property
    def passed(self) -> bool:
        """False if no optimum was found, or the check did not confirm it."""
        return self.verdict in (None, "agree", "conditions hold")

    def blocks(self) -> list[Block]:
        return [self.findings, f"The page is {self.page}"]

    def _data(self) -> dict[str, Any]:
        return vars(self) | {"page": str(self.page)}

    def _table(self) -> Table:
        return Table(["file"], [[name] for name in self.files])


@passing_on_signals
def report(
    problem: Model,
    out: PathLike,
    *,
    method: str = "collocation",
    tol: float = 1e-6,
    starts: int = 1,
    seed: int = 0,
    wtp: float | None = None,
    figure_format: str = "png",
    fit: Fit | PathLike | None = None,
    samples: int | None = None,
    prcc: int | None = None,
    chance: float | None = None,
) -> Report:
    """Solve, check and analyse a model, and write `report.html` and its files into a folder.

    A part that does not apply, or that fails, says why, and the rest is still written.

    Args:
        problem: The model. One with no objective is simulated.
        out: The folder. An earlier report in it is replaced.
        method: That of `solve`.
        tol: That of `solve`.
        starts: That of `solve`.
        seed: That of `solve`.
        wtp: That of `compare`.
        figure_format: "png", "pdf" or "svg". The figures are always written as PNG too.
        fit: A fit of the model, or its `fit.json`. Its estimates replace the model's values, and
            the page opens with the decision: the data, today, the schedule and the forecast.
        samples: How many draws from the fit the forecast has, by default 200.
        prcc: From how many simulations to add partial rank correlations. They sample the model's
            `[uncertainty]`, or else ±20% of every parameter.
        chance: That of `robust`, for a schedule that keeps each limit with this probability. By
            default the schedule is the optimum at the estimates.

    Returns:
        The files and the findings. Its `passed` is False if no optimum was found or confirmed.

    Raises:
        ModelError: The folder cannot be written, or `solve` refuses the model or the settings.

    Examples:
        >>> decay = ocp.Problem(time={"end": 10}, states={"I": 1}, dynamics={"I": "-0.2*I"})
        >>> ocp.report(decay, "decay").page.name
        'report.html'
    """
    problem = as_problem(problem, "report")
    if figure_format not in _FORMATS:
        remedy = suggest(str(figure_format), _FORMATS)
        raise ModelError(f"There is no figure format '{figure_format}'. {remedy}")
    check_tolerance(tol)
    if prcc is not None:
        check_count(prcc, "prcc", 2, MAX_ROWS)
    if fit is None and (samples, chance) != (None, None):
        raise ModelError("`samples` and `chance` are of draws from a fit. Give one with --fit.")
    evidence = None
    if fit is not None:  # only a report from a fit waits for these to load
        from ocp.planning.chance import batch_size
        from ocp.planning.evidence import read_evidence
        from ocp.present.report.decision import decide

        evidence = read_evidence(problem, fit)
        problem, samples = evidence.problem, _SAMPLES if samples is None else samples
        check_count(samples, "samples", *_SAMPLE_RANGE)
        if chance is not None:
            batch_size(problem, chance, None)  # refuses it now, before the work
    settings = Settings(method, float(tol), starts, seed, checked_wtp(wtp), samples, chance, prcc)
    folder = Folder(out)
    attachments.check_source(problem, folder)
    analysis = analyse(problem, settings)
    decision = None if evidence is None else decide(analysis, evidence, settings)

    progress.report("Finding the thresholds' formulas")
    images: dict[str, bytes] = {}
    sections = [
        replace(section, items=list(_drawn(section.items, folder, figure_format, images)))
        for section in sections_of(analysis, decision)
    ]
    progress.report("Writing the page")
    attachments.write_data(analysis, decision, folder)
    title, source = problem.title or "Untitled model", problem.tables.source
    for name, text in latex.files(title, source, sections).items():
        write_text(folder.path(f"latex/{name}"), text)
    repeat = attachments.write_settings(problem, settings, folder, figure_format)
    page = folder.path("report.html")
    write_text(page, web.page(title, source, [*sections, repeat], images))
    folder.finish()
    if decision is not None:
        analysis = replace(analysis, solution=decision.policy, check=decision.check)
    solution = analysis.solution
    return Report(
        page,
        tuple(folder.written),
        as_text(as_blocks(sections[0].items), 100),
        _verdict(analysis),
        solution.objective if isinstance(solution, Solution) else None,
        Named(_omitted(sections)),
    )


def _drawn(
    items: Sequence[Item], folder: Folder, figure_format: str, images: dict[str, bytes]
) -> Iterator[Item]:
    """The items, with each picture written and added to `images`, or replaced by why not."""
    for item in items:
        if isinstance(item, Picture):
            progress.report(f"Drawing {item.name}")
            try:
                figure = plot(item.result, **item.options)
            except Error as error:
                yield Remark(str(error), "absent", f"No figure of the {item.name}.")
                continue
            for ending in dict.fromkeys([figure_format, "png"]):
                save_figure(figure, path := folder.path(f"figures/{item.name}.{ending}"))
            images[item.name] = path.read_bytes()
        yield item


def _verdict(analysis: Analysis) -> str | None:
    if isinstance(analysis.check, Verification):
        return analysis.check.verdict
    if isinstance(analysis.solution, Solution):
        return "inconclusive"
    simulated = isinstance(analysis.baseline, Solution)
    return None if simulated and not analysis.problem.tables.objective else "failed"


def _omitted(sections: Sequence[Section]) -> Iterator[tuple[str, str]]:
    for section in sections[1:]:
        absent = [i for i in section.items if isinstance(i, Remark) and i.tone == "absent"]
        if absent:
            yield section.title, " ".join(f"{remark.lead} {remark.text}" for remark in absent)
