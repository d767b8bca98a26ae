"""The standard form of a problem: its goals as written, and then each rewrite in turn."""

from __future__ import annotations

import casadi as ca

from ocp.model.entry import as_formula
from ocp.model.equations import END
from ocp.model.problem import Problem
from ocp.numerics.batch import column
from ocp.numerics.cache import built_once, stored
from ocp.rewriting import changes, dated, impulses, levels
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.goals import integrals, maximum, peaks, ranges

# The first kind keeps the terms in which the conditions are shown to the user.
OF_GOALS = (maximum.apply, integrals.apply, peaks.apply, ranges.apply)
FOR_SOLVERS = (changes.apply, levels.apply, dated.apply, impulses.apply)
# All that those read off a problem's numbers, and so all by which their graphs differ.
_SHAPES = (changes.stepped, levels.compared, dated.placements, impulses.outermost)


@built_once
def standard_form(problem: Problem) -> StandardForm:
    """Problems that differ only in numbers share the graph, and all that solvers build from it."""

    def rewritten() -> Bolza:
        bolza = stated_form(problem)
        for rewrite in FOR_SOLVERS:
            bolza = rewrite(bolza, problem)
        return bolza

    shape = tuple(read(problem) for read in _SHAPES)
    bolza = stored(problem.goals, Bolza, shape, rewritten)
    return StandardForm(bolza, dated.numbers_of(bolza, problem), problem, *_guesses(problem))


def _guesses(problem: Problem) -> tuple[dict[str, ca.SX], frozenset[str]]:
    """The table `[guess]`: its formulas in time, and the free inputs that it names."""
    e, given = problem.equations, problem.tables.guess
    curves = {
        name: as_formula(entry.bounds[0]).evaluate(e.scope)
        for name, entry in given.items()
        if name in e.states or name in e.controls
    }
    keys = {name: name for name in e.free} | {END: "end"}
    keys |= {name: occurrence.name for name, occurrence in e.sizes.items()}
    return curves, frozenset(name for name in e.free if keys[name] in given)


def stated_form(problem: Problem) -> Bolza:
    """The form before the rewrites that serve only the solvers."""
    return stored(problem.goals, stated_form, (), lambda: _with_goals(problem))


def _with_goals(problem: Problem) -> Bolza:
    goals = problem.goals
    bolza = Bolza(
        problem.equations,
        sense=1.0,
        running=ca.SX(0),
        terminal=goals.objective,
        final=goals.final,
        q=column(total.symbol for total in goals.integrals),
        integrands=column(total.inner for total in goals.integrals),
        path_constraints=tuple(goals.path),
        end_constraints=tuple(goals.ends),
    )
    for rewrite in OF_GOALS:
        bolza = rewrite(bolza, problem)
    return bolza
