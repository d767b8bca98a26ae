"""The report's section on R0, on what moves it, and on the equilibria."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ocp.ensembles.indices.choice import in_words
from ocp.ensembles.result import Uncertainty
from ocp.ensembles.tables import p_text
from ocp.epidemic.reproduction.number import Threshold
from ocp.epidemic.stability.bifurcation import Bifurcation
from ocp.epidemic.stability.equilibrium import Equilibria
from ocp.errors import Error
from ocp.formatting import listed, rounded
from ocp.present.report.analysis import Analysis, attempt
from ocp.present.report.content import Formulas, Heading, Item, Picture, Remark
from ocp.present.report.sections.model import Setter
from ocp.results.blocks import Math, Table

_WIDEST = 10  # columns that amsmath allows a matrix
_ACROSS = 100  # characters of text that fit across a page as a matrix
_MOST_STATES = 60  # in the table of equilibria


def thresholds(analysis: Analysis) -> Iterator[Item]:
    """R0 with its formula and its indices, its course under the policy, and the equilibria."""
    problem, effective, equilibria = analysis.problem, analysis.effective, analysis.equilibria
    if not problem.tables.epidemic:
        yield Remark(str(analysis.threshold), "absent", "Left out.")
        return
    setter = Setter(problem)
    if isinstance(analysis.threshold, Error):
        yield Remark(str(analysis.threshold), "absent", "No R0.")
    else:
        yield from _r0(analysis.threshold, setter)
    if not isinstance(effective, Error):
        yield Heading("The reproduction number over time")
        under = "In the simulation" if isinstance(analysis.solution, Error) else "At the optimum"
        times = listed(rounded(t, 5) for t in effective.crossings)
        yield f"{under}, it {f'passes 1 at t = {times}' if times else 'never passes 1'}."
        caption = (
            "The new infections that one case causes, as states and controls are at each time."
        )
        yield Picture("reproduction", caption, effective)
    yield Heading("Equilibria")
    if isinstance(equilibria, Error):
        yield Remark(str(equilibria), "absent", "No equilibria.")
    else:
        yield from _equilibria(equilibria)
        yield from _well_posed(equilibria, setter)
    for number, found in enumerate(analysis.bifurcations):
        yield from _bifurcation(found, setter, f"bifurcation{f'_{number + 1}' * bool(number)}")


def _r0(threshold: Threshold, setter: Setter) -> Iterator[Item]:
    how = "by the next-generation matrix" if threshold.period is None else "over the whole cycle"
    yield (
        f"R0 is {threshold.r0:.6g}. It is the number of new infections that one case causes in a "
        f"population free of the disease, {how}."
    )
    if isinstance(failure := attempt(threshold.blocks), Error):  # formulas and indices may fail
        yield from threshold.notes
        yield Remark(str(failure), "absent", "No more is known of it.")
        return
    parts = threshold.detailed
    if parts:
        yield f"The model has {len(parts)} components, each with its own R0. The largest counts."
        names = [f"R_{{0,{k + 1}}}" for k in range(len(parts))]
        rows = [
            (Math(f"R0 {k + 1}", names[k]), setter.listed(one.states), one.r0, one.invasion)
            for k, one in enumerate(parts)
        ]
        yield Table(("Component", "Infected states", "Value", "Invasion number"), rows)
        yield "An invasion number is the component's R0 where the others are endemic."
        yield setter.equations(zip(names, (one.formula for one in parts), strict=True))
    else:
        yield setter.equations([("R_0", threshold.formula)])
    yield from _matrices(threshold, setter)
    yield Heading("What moves R0")
    yield from (threshold.indices_table(), threshold.critical_table())
    yield from threshold.all_notes()
    if any(threshold.indices.values()):
        yield Picture("sensitivity", "The per cent change in R0 for a rise of 1%.", threshold)


def _matrices(threshold: Threshold, setter: Setter) -> Iterator[Item]:
    yield Heading("The next-generation matrices")
    written, names = threshold.formulas, threshold.infected
    mean = ", as a mean over the period" * (threshold.period is not None)
    state = [(name, value) for name, value in threshold.disease_free.items() if value]
    yield Table(("State", "Value"), state[:_MOST_STATES], f"The disease-free state{mean}")
    if written is None:
        for title, matrix in (("New infections, F", threshold.F), ("Transitions, V", threshold.V)):
            rows = [[name, *row] for name, row in zip(names, matrix.tolist(), strict=True)]
            yield Table(["", *names], rows * (len(names) <= _WIDEST), title + mean)
        return
    yield setter.equations(
        (f"{{{setter.latex(name)}}}^{{0}}", value)
        for name, value in written.disease_free.items()
        if value != "0"
    )
    yield (
        "The other states are 0 there. F has the new infections and V the transitions, in the "
        f"order {', '.join(names)}."
    )
    for letter, entries in (("F", written.F), ("V", written.V)):
        yield from _matrix(letter, entries, setter)


def _matrix(letter: str, rows: Sequence[Sequence[Math]], setter: Setter) -> Iterator[Item]:
    """The matrix, with a name for each entry that is too long for its share of the page."""
    size, apart = len(rows), {}

    def cell(i: int, j: int, entry: Math) -> str:
        if entry == "0" or (len(entry) <= _ACROSS / size and size <= _WIDEST):
            return setter.line(entry)
        apart[name := f"{letter}_{{{i + 1}{',' * (size > 9)}{j + 1}}}"] = entry
        return name

    body = r" \\ ".join(
        " & ".join(cell(i, j, entry) for j, entry in enumerate(row)) for i, row in enumerate(rows)
    )
    if size <= _WIDEST:
        yield Formulas([(f"{letter} =", [f"\\begin{{pmatrix}} {body} \\end{{pmatrix}}"])])
    yield setter.equations(apart.items())


def _equilibria(found: Equilibria) -> Iterator[Item]:
    kinds = [
        (str(k), one.kind, one.stability, one.eigenvalues[0].real if len(one.eigenvalues) else None)
        for k, one in enumerate(found, 1)
    ]
    yield "No equilibrium was found." * (not kinds)
    yield Table(("Equilibrium", "Kind", "Stability", "Largest real part of an eigenvalue"), kinds)
    states = [[name, *(one[name] for one in found)] for name in found.problem.states]
    yield Table(["State", *(row[0] for row in kinds)], states[: _MOST_STATES * bool(kinds)])
    yield from (*found.index_tables(), found.search, *found.notes)


def _well_posed(found: Equilibria, setter: Setter) -> Iterator[Item]:
    lemmas = found.well_posed
    yield Heading("Positivity and bounds")
    yield Remark(lemmas.summary, "bad") if lemmas.negative else lemmas.summary
    yield setter.equations(
        (f"\\left.\\frac{{d{setter.latex(name)}}}{{dt}}\\right|_{{{setter.latex(name)} = 0}}", rate)
        for name, rate in lemmas.at_zero.items()
    )
    rows = []
    for k, one in enumerate(lemmas.bounds, 1):
        if one.obstacle is not None:
            yield f"No bound was found on {listed(one.states)}, because of the term {one.obstacle}."
            continue
        name = f"N_{{{k}}}" if len(one.states) > 1 else setter.latex(one.states[0])
        rows += [(f"{name} =", setter.lines(" + ".join(one.states)))] * (len(one.states) > 1)
        if one.formula is None or one.formula == "0":
            relation = "=" if one.conserved else r"\le"
            rows.append((f"{name}(t) {relation}", (f"{name}(t_0)",)))
        else:
            limit = f"\\max\\left\\{{{name}(t_0),\\, {setter.line(one.formula)}\\right\\}}"
            rows.append((f"{name}(t) \\le", (limit,)))
    if rows:
        yield from ("The sum of the rates of a population bounds its size.", Formulas(rows))


def _bifurcation(found: Bifurcation, setter: Setter, stem: str) -> Iterator[Item]:
    name = found.parameter
    yield Heading(f"The bifurcation in {name}")
    yield (
        f"R0 is 1 at {name} = {found.threshold:.6g}, where the bifurcation is {found.direction}. "
        f"The centre-manifold coefficients are a = {found.a:.4g} and b = {found.b:.4g}, with "
        "null vectors w and v such that the infected entries of w sum to 1 and v·w = 1."
    )
    # In bold, as the model may have an a or a b of its own.
    letters = {"a": r"\mathbf{a}", "b": r"\mathbf{b}"}
    yield setter.equations(
        (letters.get(n) or setter.latex(n), f) for n, f in found.formulas.items()
    )
    turns = [
        (turn.kind.capitalize(), turn.value, turn.r0) for turn in (*found.folds, *found.changes)
    ]
    yield Table(("Point", name, "R0"), turns)
    yield from found.notes
    yield Picture(stem, f"The equilibria as {name} varies.", found)


def drivers(sample: Uncertainty) -> Iterator[Item]:
    """The section on partial rank correlations."""
    yield (
        f"Partial rank correlation coefficients (PRCC) from {len(sample.rows)} simulations with "
        "the controls off, on a Latin hypercube. An output has none for an input that it lacks."
    )
    laws = list(sample.inputs.items())
    for output, found in sample.prcc.items():
        ranked = sorted(found.items(), key=lambda pair: -abs(pair[1].value))
        rows = [
            (name, *(round(x, 3) for x in (e.value, e.low, e.high)), p_text(e.p))
            for name, e in ranked
        ]
        header = ("Input", "PRCC", "95% from", "to", "p")
        yield Table(header, rows, f"PRCC of {in_words(output)}")
    if sample.prcc:
        yield Picture("prcc", "The strongest inputs of each output.", sample, {"show": "indices"})
    if sample.prcc_over_time:
        caption = "The same for the infected, over time."
        yield Picture("prcc_over_time", caption, sample, {"show": "over time"})
    yield from sample.notes
    yield Table(("Input", "Distribution"), laws, "What was drawn")
