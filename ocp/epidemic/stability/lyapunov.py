"""`global_stability`: the usual sufficient conditions, tested at samples of the feasible region.

Write dz/dt = (F - V) z - G(x) for the infected. Castillo-Chavez, Feng and Huang (2002) ask for
G >= 0, and for the model without infection to return to the disease-free state. Shuai and van den
Driessche (2013) take L = c · z with c F = R0 c V, so that dL/dt = (R0 - 1) c V z - c · G.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.epidemic.indices.of_r0 import dominant_vectors
from ocp.epidemic.result import named, settings_notes, values_text
from ocp.epidemic.stability.autonomous import UNSTABLE, Autonomous, stability
from ocp.epidemic.stability.centre_manifold import resting_state
from ocp.epidemic.stability.region import Population, populations, sample
from ocp.epidemic.stability.roots import search
from ocp.errors import check_count
from ocp.model.features import refuse_features
from ocp.model.infection.compartments import assuming, infection_of
from ocp.model.infection.next_generation import NextGeneration, next_generation, spectral_radius
from ocp.model.problem import Problem
from ocp.named import ByName, Named
from ocp.numerics.batch import Array
from ocp.numerics.signals import passing_on_signals
from ocp.results.blocks import Block, Table
from ocp.results.result import Result
from ocp.solution.storage import Model, as_stated

MAX_SAMPLES = 1_000_000
_RUNS, _STARTS, _ROUNDING = 12, 400, 1e-9


@dataclass(frozen=True)
class Condition:
    """`counterexample` is the worst of `samples` states at which `statement` fails, or None."""

    statement: str
    samples: int
    counterexample: Named[float] | None

    @property
    def finding(self) -> str:
        """The counterexample, or that none was found, in words."""
        if self.counterexample is None:
            return f"none found in {self.samples:,} samples"
        return values_text(self.counterexample)


@dataclass(frozen=True, eq=False, repr=False)
class GlobalStability(Result, ByName):
    """Evidence on whether the infection always dies out: the result of `global_stability`.

    `result[name]` is one of the conditions. The table has a row for each.

    Attributes:
        problem: The model.
        r0: Its R0.
        verdict: "unstable", "not globally stable", "no counterexample" or "undecided". None of them
            is a proof of stability.
        reason: Why, in words.
        weights: Those of the infected states in the Lyapunov function.
        region: The inequalities of the region that was sampled.
        conditions: The tests "lyapunov", "comparison", "invariance" and "return".
        notes: What was taken as given, and any cautions.

    Examples:
        >>> found = ocp.global_stability("education", samples=1000)
        >>> found.verdict, found["comparison"].finding
        ('unstable', 'none found in 1,000 samples')
    """

    problem: Problem
    r0: float
    verdict: str
    reason: str
    weights: Named[float]
    region: tuple[str, ...]
    conditions: Named[Condition]
    notes: tuple[str, ...]

    @property
    def function(self) -> str:
        """The Lyapunov function, as a formula."""
        terms = [(name, f"{c:.6g}*") for name, c in self.weights.items() if c]
        return " + ".join(c * (c != "1*") + name for name, c in terms)

    def __getitem__(self, name: str) -> Condition:
        return self.conditions[name]

    def keys(self) -> list[str]:
        return list(self.conditions)

    def blocks(self) -> list[Block]:
        rows = [
            ("Reason", self.reason),
            ("Region", ", ".join(self.region)),
            ("Function", f"L = {self.function}"),
        ]
        tests = [(condition.statement, condition.finding) for condition in self.conditions.values()]
        title = f"Global stability of the disease-free state: {self.verdict}"
        counterexamples = Table(["Condition", "Counterexample"], tests)
        return [Table((), rows, title), counterexamples, "\n".join(self.notes)]

    def _data(self) -> dict[str, Any]:
        keys = ("verdict", "reason", "r0", "function", "weights", "region", "notes", "conditions")
        return self._fields(*keys)

    def _table(self) -> Table:
        rows = [(name, c.statement, c.samples, c.finding) for name, c in self.conditions.items()]
        return Table(("condition", "statement", "samples", "counterexample"), rows)


@passing_on_signals
def global_stability(problem: Model, *, samples: int = 20_000, seed: int = 0) -> GlobalStability:
    """Look for a state that breaks the usual conditions for a globally stable disease-free state.

    Args:
        problem: The model, with `[epidemic]`. Controls and `assume` are treated as for R0.
        samples: At how many states of the feasible region the conditions are tested.
        seed: Their seed.

    Returns:
        The verdict, and any counterexample to each condition.

    Raises:
        ModelError: `r0` refuses the model, or `samples` is not from 1 to 1,000,000.

    Examples:
        >>> mild = ocp.load("education").with_values(beta=0.005)
        >>> ocp.global_stability(mild, samples=1000).verdict
        'no counterexample'
    """
    problem = as_stated(problem, "global_stability")
    refuse_features(problem, "The test of global stability", "delays", "impulses")
    check_count(samples, "samples", 1, MAX_SAMPLES)
    check_count(seed, "seed", 0)
    taken, rng = assuming(problem), np.random.default_rng(seed)
    found = next_generation(taken)
    weights, covered = _weights(found)
    with np.errstate(all="ignore"):
        system = Autonomous(taken)
        free, region = resting_state(system), populations(system, found.disease_free)
        y = sample(region, free, samples, rng)
        conditions = _on_samples(system, found, weights, region, y)
        conditions["return"] = _returning(system, free, y[:_RUNS])
        endemic = [] if found.r0 > 1 else search(system, _STARTS, seed)
    holds = {name for name, condition in conditions.items() if condition.counterexample is None}
    endemic = [y for y in endemic if y[system.infected].any() and system.reachable(y)]
    notes = settings_notes(taken, assumed=True)
    if "invariance" in holds:  # else solutions can leave the region for an equilibrium beyond it
        if beyond := [named(system.names, y) for y in endemic if not _inside(region, y)]:
            notes.append(
                f"Outside the region there is an endemic equilibrium: {values_text(beyond[0])}."
            )
        endemic = [y for y in endemic if _inside(region, y)]
    enough = "comparison" in holds or ("lyapunov" in holds and covered)

    if found.r0 > 1 + _ROUNDING:
        verdict, reason = "unstable", f"R0 = {found.r0:.6g} is above 1."
    elif found.r0 < 1 - _ROUNDING and stability(system.eigenvalues(free)) == UNSTABLE:
        verdict, reason = "unstable", "The state is unstable even without infection."
    elif endemic:
        verdict, where = "not globally stable", values_text(named(system.names, endemic[0]))
        reason = f"R0 = {found.r0:.6g}, but there is an endemic equilibrium at {where}."
    elif enough and holds >= {"invariance", "return"}:
        verdict = "no counterexample"
        reason = f"R0 = {found.r0:.6g}, and sufficient conditions hold at every sample."
        reason += " That is evidence, and no proof."
    elif enough and "invariance" in holds:
        verdict = "undecided"
        reason = f"R0 = {found.r0:.6g}, and at every sample the conditions hold under which the "
        reason += "infection dies out. But the uninfected need not return to this state."
    else:
        verdict = "undecided"
        reason = f"R0 = {found.r0:.6g}, and no endemic equilibrium was found in the region, but "
        reason += "the conditions are not all met. They are sufficient, not necessary."
    if not covered:
        notes.append("L leaves out a strain with a smaller R0, and says nothing about that one.")
    return GlobalStability(
        problem,
        found.r0,
        verdict,
        reason,
        named([system.names[i] for i in system.infected], weights),
        tuple(population.text(system.names) for population in region),
        Named(conditions),
        tuple(notes),
    )


def _weights(found: NextGeneration) -> tuple[Array, bool]:
    """c, with 1 as its largest entry, and whether the states that it omits cannot sustain any."""
    if found.r0 == 0:
        c = np.linalg.solve(found.V.T, np.ones(len(found.V)))
    else:
        c = np.abs(dominant_vectors(found)[0]).sum(axis=1)
    c = np.where(c < 1e-12 * c.max(), 0.0, c / c.max())
    omitted = np.ix_(c == 0, c == 0)
    return c, bool(c.all() or spectral_radius(found.F[omitted], found.V[omitted]) < 1e-12)


def _on_samples(
    system: Autonomous, found: NextGeneration, weights: Array, region: list[Population], y: Array
) -> dict[str, Condition]:
    z, change = y[:, system.infected], system.change(y)[:, system.infected]
    gross = z @ (np.abs(found.F) + np.abs(found.V)).T + np.abs(change) + 1e-300
    excess = change - z @ (found.F - found.V).T  # -G
    edge, outward = y.copy(), np.full(len(y), -np.inf)
    bounded = [population for population in region if population.total > 0]
    for k, population in enumerate(bounded):
        some = np.arange(k, len(y), len(bounded))
        part = np.ix_(some, np.array(population.members))
        edge[part] *= population.total / edge[part].sum(axis=1, keepdims=True)
        rates = system.change(edge[some])[:, population.members]
        outward[some] = rates.sum(axis=1) / (np.abs(rates).sum(axis=1) + 1e-4 * gross[some].max())

    def tested(statement: str, points: Array, breach: Array) -> Condition:
        worst = int(np.argmax(np.nan_to_num(breach, nan=np.inf)))  # no value is no support
        failed = None if breach[worst] <= _ROUNDING else named(system.names, points[worst])
        return Condition(statement, len(points), failed)

    return {
        "lyapunov": tested("L never rises", y, change @ weights / (gross @ weights)),
        "comparison": tested(
            "the infected z never grow faster than (F - V) z", y, (excess / gross).max(axis=1)
        ),
        "invariance": tested("no total grows past its bound", edge, outward),
    }


def _returning(system: Autonomous, free: Array, y: Array) -> Condition:
    """Simulate from samples whose infected have been put among the uninfected."""
    statement = "without infection the model returns to the disease-free state"
    x = system.problem.numbers.initial.copy()
    for start in y.copy():
        start[system.infected] = 0.0
        for law in system.invariants:
            members = (law > 0) & (start > 0)
            start[members] *= law @ free / (law @ start)
        x[system.live] = start
        end = system.follow(x, infection_of(system.problem).infected)[-1, system.live]
        if not np.allclose(end, free, rtol=1e-5, atol=1e-7 * free.max()):
            return Condition(statement, len(y), named(system.names, start))
    return Condition(statement, len(y), None)


def _inside(region: list[Population], y: Array) -> bool:
    return all(y[list(p.members)].sum() <= (1 + 1e-7) * p.total for p in region)
