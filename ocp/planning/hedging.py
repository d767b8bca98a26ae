"""`robust`: one policy for all futures, and what it costs in each."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ocp import progress
from ocp.errors import ModelError, SolveError, suggest
from ocp.model.features import refuse_features
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.numerics.signals import passing_on_signals
from ocp.parallel.running import Failure, Runner, attempt, check_placement
from ocp.planning.chance import ChanceSearch, batch_size
from ocp.planning.decisions import free_values
from ocp.planning.hedged import Robust
from ocp.planning.limits import noise_of
from ocp.planning.outlook import Draws, Values, named_futures
from ocp.planning.study import Outcome, Study, try_out
from ocp.rewriting import futures as rewrite
from ocp.rewriting.futures import Futures, Tail
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solution.storage import Model, as_problem
from ocp.solving import check_request, solve
from ocp.verification.verdict import verify

RISKS = ("mean", "worst", "cvar")
LEVEL = 0.9


class _Usual(int):
    """A count that the user did not set."""


_USUAL_FRESH = _Usual(200)


@passing_on_signals
def robust(
    problem: Model,
    futures: Iterable[str] | Mapping[str, Mapping[str, Any]] | None = None,
    *,
    risk: str = "mean",
    level: float | None = None,
    chance: float | None = None,
    samples: int | None = None,
    seed: int = 0,
    vary: Any = None,
    spread: float | None = None,
    fresh: int | None = _USUAL_FRESH,
    method: str = "collocation",
    tol: float = 1e-6,
    workers: int | None = None,
    executor: Any = None,
    scheduler: str | None = None,
) -> Robust:
    """Find the one policy that is best over equally likely futures, and keeps the limits in each.

    Args:
        problem: The model.
        futures: Some names of scenarios, or values by label: `{"fast": {"beta": 0.4}}`. By
            default all of the model's scenarios, or samples if it has none.
        risk: "mean", "worst", or "cvar": the mean of the worst share, 1 - `level`, of the futures.
        level: That of the CVaR, from 0 (the mean) to 1 (the worst). By default 0.9.
        chance: Keep each limit with at least this probability, such as 0.95, and not in each
            future. The futures are then samples, and fresh ones show that the chance is met.
        samples: Draw this many futures, by default 30, as `uncertainty` does.
        seed: The seed of the draws.
        vary: What to draw: names, distributions by name, or a fit. By default `[uncertainty]`.
        spread: Draw from uniform ranges about the model's values: 0.2 for ±20%.
        fresh: How many further samples the policy is then tried on: by default 200, or as many as
            it takes to show the chance.
        method: That of `solve`.
        tol: That of `solve`.
        workers: As for `scan`: it serves each future's own optimum, and the fresh samples.
        executor: As for `scan`.
        scheduler: As for `scan`.

    Returns:
        The policy, its verdict, and how it does in each future.

    Raises:
        ModelError: The model has no objective; there are no futures, or they are both named and
            sampled; or they differ in what one policy must share, such as its periods.
        SolveError: No policy keeps the constraints in every future, or no optimum was found.

    Examples:
        >>> futures = {"slow": {"beta": 0.01}, "fast": {"beta": 0.03}}
        >>> plan = ocp.robust("education", futures, workers=1)
        >>> plan.verdict, plan.objective < plan.nominal_objective
        ('agree', True)
    """
    fresh = None if fresh is _USUAL_FRESH else fresh  # a chance may need more
    problem = as_problem(problem, "robust")
    refuse_features(problem, "A plan for several futures", "rules")
    check_request(problem, method, tol, None, 1, seed)
    check_placement(workers, executor, scheduler)
    tail, level = _read_risk(risk, level)
    runner = partial(Runner, workers=workers, executor=executor, scheduler=scheduler)
    sampled = any(option is not None for option in (samples, vary, spread, chance))
    if chance is not None:
        fresh = batch_size(problem, chance, fresh)
    if sampled and futures is not None:
        raise ModelError("The futures are both named and sampled. Ask for one of the two.")
    draws = None
    if sampled or (futures is None and not problem.scenarios):
        draws = Draws.of(problem, vary, spread, samples, fresh, seed, method, tol)
    cases, values = draws.futures() if draws else named_futures(problem, futures)
    rewrite.check_common(cases)

    progress.report("Solving at the nominal values")
    nominal = attempt(solve, problem, method, tol)
    with runner(partial(_own_optimum, cases, method, tol), step="Solving each future") as pool:
        own = dict(zip(cases, pool.all(list(cases)), strict=True))
    study = Study(cases, tail, method, tol)
    rival = None if isinstance(nominal, Failure) else nominal
    rivals = {} if rival is None else study.follow_each(rival)

    def try_on(policy: Solution, batch: Array) -> list[Outcome | Failure]:
        assert draws is not None
        with runner(partial(try_out, draws.variants, policy), step="Trying fresh ones") as pool:
            return pool.all(batch.tolist())

    guards: tuple[Named[float], ...] = ()
    outcomes: list[Sequence[Outcome | Failure]] = [(), ()]
    if draws is not None and chance is not None:
        search = ChanceSearch(study, draws, float(chance), try_on)
        joint, runs = search.solve(own, simulate(problem) if rival is None else rival)
        outcomes = [search.last, () if rival is None else search.first]
        guards = tuple(Named(zip(draws.variants.names, row, strict=True)) for row in search.guards)
    else:
        _refuse_infeasible(own, values)
        joint, runs = study.solve(own, None)
        if study.beats(rivals, joint):  # so that was only a local optimum
            joint, runs = study.solve(own, rival)
        if draws is not None and len(draws.fresh):
            outcomes = [() if one is None else try_on(one, draws.fresh) for one in (joint, rival)]
    rows = [study.future(n, values[n], runs[n], own[n], rivals.get(n)) for n in cases]
    verification = verify(joint)
    tried = [study.summary(found) if found else None for found in outcomes]
    result = Robust(
        problem=problem,
        risk=risk,
        level=level,
        objective=joint.objective,
        verification=verification,
        t=joint.t,
        controls=joint.controls,
        parameters=free_values(next(iter(cases.values())), rows[0].solution),
        impulses=rows[0].solution.impulses,
        futures=tuple(rows),
        value_of_information=study.value_of_information(rows),
        nominal=rival,
        nominal_objective=study.measure([row.nominal for row in rows]),
        out_of_sample=tried[0],
        nominal_out_of_sample=tried[1],
        chance=None if chance is None else float(chance),
        guards=guards,
    )
    return replace(result, notes=tuple(_notes(result, study, own, nominal)))


def _read_risk(risk: Any, level: Any) -> tuple[Tail, float | None]:
    if risk not in RISKS:
        raise ModelError(f"There is no risk '{str(risk)[:40]}'. {suggest(str(risk), RISKS)}")
    if risk != "cvar":
        if level is not None:
            raise ModelError(f"A level belongs to the risk cvar, not to {risk}. Ask for cvar.")
        return Tail(1.0 if risk == "mean" else 0.0), None
    level = LEVEL if level is None else level
    if not (isinstance(level, numbers.Real) and 0 <= float(level) <= 1):
        raise ModelError(f"level is {level!r}. Give a share from 0 to 1: 0.9 for the worst tenth.")
    return Tail(1 - float(level)), float(level)


def _own_optimum(cases: Futures, method: str, tol: float, label: str) -> float:
    return solve(cases[label], method, tol).objective


def _refuse_infeasible(own: Mapping[str, float | Failure], values: Values) -> None:
    """Say so now: the joint problem would take long to come to the same end."""
    lost = [n for n, f in own.items() if isinstance(f, Failure) and "is infeasible" in f.reason]
    if lost:
        failure, given = own[lost[0]], values[lost[0]].items()
        assert isinstance(failure, Failure)
        shown = ", ".join(f"{n}={v:.6g}" if isinstance(v, float) else f"{n}={v}" for n, v in given)
        raise SolveError(
            f"No policy can serve every future: {len(lost)} of {len(own)} cannot keep the "
            f"constraints even with a policy of their own. One is '{lost[0]}' ({shown[:200]}).\n"
            + failure.reason
        )


def _notes(
    result: Robust, study: Study, own: Mapping[str, float | Failure], nominal: Solution | Failure
) -> Iterable[str]:
    rows = result.futures
    if len(rows) == 1:
        yield "There is only one future. Add scenarios, or ask for samples."
    yield from result.verification.solution.notes
    followed = study.measure([row.objective for row in rows])
    if abs(followed - result.objective) > noise_of(study.tol) * abs(result.objective):
        yield (
            f"Followed afresh in each future, the policy gives {followed:.8g}, not the objective "
            "above: the model magnifies small errors. Tighten the tolerance."
        )
    if result.chance_shown is False:
        yield (
            f"The fresh samples do not show that each limit is kept with a chance of "
            f"{result.chance:g}. Ask for a lower chance, or give more fresh samples."
        )
    if result.chance is None and (broken := [row for row in rows if row.breaks]):
        yield (
            f"Followed afresh, the policy breaks '{broken[0].breaks[0]}' in '{broken[0].name}': "
            "the model magnifies small errors. Tighten the tolerance."
        )
    if lacking := [row.name for row in rows if math.isnan(row.best)]:
        failure = own[lacking[0]]
        reason = failure.reason if isinstance(failure, Failure) else "Only a local one was found."
        yield (
            f"{len(lacking)} of {len(rows)} futures have no optimum of their own, so the value of "
            f"information is unknown. For '{lacking[0]}': {reason}"
        )
    if isinstance(nominal, Failure):
        yield f"There is no nominal policy to compare with. {nominal.reason}"
    if (tried := result.out_of_sample) and tried.failed:
        yield f"{tried.failed} fresh samples could not be simulated, and are left out."
    numbers = [case.numbers for case in study.cases.values()]
    for i, name in enumerate(result.problem.controls):
        if len({(n.lower[i], n.upper[i]) for n in numbers}) > 1:
            yield f"The range of {name} differs between the futures. It keeps to what all allow."
