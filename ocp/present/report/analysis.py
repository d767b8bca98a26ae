"""Everything that a report computes. A step that fails leaves its error in place of its result."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ocp import progress
from ocp.auditing.audit import Audit, audit_with
from ocp.economics.comparison import Comparison, compare_with
from ocp.ensembles.result import Uncertainty
from ocp.ensembles.sampling import uncertainty
from ocp.epidemic.reproduction.effective import EffectiveR, effective_r
from ocp.epidemic.reproduction.number import Threshold, r0
from ocp.epidemic.stability.bifurcation import Bifurcation
from ocp.epidemic.stability.equilibrium import Equilibria, equilibria
from ocp.errors import Error, ModelError, SolveError
from ocp.model.equations import END
from ocp.model.problem import Problem, from_tables
from ocp.present.report.epidemic import bifurcations, prcc_outputs
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solution.today import from_today
from ocp.solving import solve
from ocp.symbolic.derivation import derive
from ocp.symbolic.result import Derivation
from ocp.verification.verdict import Verification, verify

R = TypeVar("R")


@dataclass(frozen=True)
class Settings:
    """The options of a report that bear on its numbers."""

    method: str
    tol: float
    starts: int
    seed: int
    wtp: float | None
    samples: int | None = None  # these two go with a fit
    chance: float | None = None
    prcc: int | None = None


@dataclass(frozen=True)
class Analysis:
    """`baseline` has the controls off. It and the thresholds have the optimum's free values."""

    problem: Problem
    solution: Solution | Error
    baseline: Solution | Error
    check: Verification | Error
    threshold: Threshold | Error
    equilibria: Equilibria | Error
    effective: EffectiveR | Error
    derivation: Derivation | Error
    audit: Audit | Error
    comparison: Comparison | Error
    bifurcations: tuple[Bifurcation, ...] = ()
    sample: Uncertainty | Error | None = None


def attempt(step: Callable[..., R], *arguments: Any, **options: Any) -> R | Error:
    """The result of a step, or the error that says why there is none."""
    try:
        return step(*arguments, **options)
    except Error as error:
        return error


def analyse(problem: Problem, settings: Settings) -> Analysis:
    """Run every step that applies. Raises `ModelError` if the solver refuses the request."""
    how = {key: getattr(settings, key) for key in ("method", "tol", "starts", "seed")}

    def step(name: str, verb: Callable[..., R], lack: str, *given: Any, **more: Any) -> R | Error:
        progress.report(name)
        return ModelError(lack) if lack else attempt(verb, *given, **more)

    # A page gets passed on, so the reasons in it name the model's file without its folder.
    origin = replace(problem.origin, file=os.path.basename(problem.origin.file))
    problem = from_today(from_tables(problem.stated.tables, origin, problem.stated.goals))
    aimless = "" if problem.tables.objective else "The model has no [objective]."
    solution = step("Solving", solve, aimless, problem, **how)
    if not aimless and isinstance(solution, ModelError):
        raise solution
    unsolved = aimless or "No optimum was found." * isinstance(solution, SolveError)
    chosen = _as_chosen(solution) if isinstance(solution, Solution) else problem
    baseline = step("Simulating", simulate, "", chosen)
    course = baseline if unsolved else solution
    healthy = "" if problem.tables.epidemic else "The model has no [epidemic] to name the infected."
    threshold = step("Finding R0", r0, healthy, chosen)
    no_r0 = "There is no R0." * isinstance(threshold, Error)
    unclaimed = "The model has no [claims]: equations derived by hand, to be checked."
    unclaimed *= problem.tables.claims is None
    optimum = solution if isinstance(solution, Solution) else None
    return Analysis(
        problem,
        solution,
        baseline,
        step("Verifying", verify, unsolved, solution),
        threshold,
        step("Finding the equilibria", equilibria, healthy, chosen),
        step("Following R over time", effective_r, no_r0, course),
        step("Deriving", derive, aimless, problem),
        step("Auditing", audit_with, unclaimed, optimum, problem, tol=settings.tol),
        step("Comparing strategies", _compare, unsolved, problem, solution, settings),
        () if isinstance(threshold, Error) else tuple(bifurcations(threshold)),
        step("Sampling", _sample, "", chosen, settings) if settings.prcc else None,
    )


def _sample(problem: Problem, settings: Settings) -> Uncertainty:
    """Simulations over the model's [uncertainty], or else within ±20% of every parameter."""
    return uncertainty(
        problem,
        samples=settings.prcc or 0,
        seed=settings.seed,
        spread=None if problem.tables.uncertainty else 0.2,
        of=prcc_outputs(problem),
        simulate=True,
        tol=settings.tol,
    )


def _compare(problem: Problem, optimum: Solution, settings: Settings) -> Comparison:
    """Without the strategies that would be misnamed, as one of their controls is switched off."""
    numbers = problem.numbers
    levels = zip(problem.controls, numbers.movable, numbers.off, strict=False)
    off = {name for name, movable, level in levels if not (movable or level)}
    names = [name for name, used in problem.strategies.items() if off.isdisjoint(used)]
    how = settings.method, settings.tol, settings.starts, settings.seed
    return compare_with(optimum, problem, names or None, settings.wtp, how)


def _as_chosen(solution: Solution) -> Problem:
    """The problem with its free values and its final time fixed where the optimum has them.

    The sizes of impulses are part of the policy, and stay free.
    """
    problem, equations = solution.problem, solution.problem.equations
    chosen = dict(zip(equations.inputs, solution.trajectory.inputs.tolist(), strict=True))
    values = {"end" if name == END else name: chosen[name] for name in choices(problem)}
    return problem.with_values(values) if values else problem


def choices(problem: Problem) -> list[str]:
    """The names of what the optimiser chooses besides the controls and the impulses' sizes."""
    e = problem.equations
    return [name for name in e.free if name not in e.peaks and name not in e.sizes]
