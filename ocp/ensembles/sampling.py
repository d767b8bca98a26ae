"""`uncertainty`: the optimum over a seeded sample of the uncertain values."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp import progress
from ocp.economics import outcomes as economics
from ocp.ensembles import summaries
from ocp.ensembles.distributions import Independent, Inputs, nominal_values, read_inputs
from ocp.ensembles.drivers import drivers
from ocp.ensembles.indices.estimators import pick_and_freeze
from ocp.ensembles.indices.requested import requested, without_goals
from ocp.ensembles.joint import Joint
from ocp.ensembles.neighbours import Neighbours
from ocp.ensembles.result import OUTPUTS, Uncertainty
from ocp.ensembles.trials import (
    SHARES,
    Sample,
    Trial,
    curve_names,
    leaves_out,
    negative_warnings,
    noise_of,
    read_sample,
)
from ocp.ensembles.variants import Variants, failed_fields, r0_fields, row_warnings, settable
from ocp.errors import ModelError, check_count, suggest
from ocp.files import PathLike
from ocp.model.levers import levers
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, frozen
from ocp.numerics.sampling import DESIGNS, unit_sample
from ocp.numerics.signals import passing_on_signals
from ocp.parallel.journal import Journal, digest, model_digest
from ocp.parallel.running import Failure, Runner, attempt, check_placement
from ocp.solution.solution import Solution
from ocp.solution.storage import Model, as_problem

MAX_ROWS = 1_000_000
MAX_INPUTS = 1000
MAX_BYTES = 4 * 10**9
ALL_CONTROLS = "optimal control"


@passing_on_signals
def uncertainty(
    problem: Model,
    vary: Any = None,
    *,
    samples: int = 200,
    seed: int = 0,
    spread: float | None = None,
    of: str | Sequence[str] | None = None,
    simulate: bool = False,
    design: str = "lhs",
    sobol: bool = False,
    strategies: bool | None = None,
    wtp: Sequence[float] | Array | None = None,
    method: str = "collocation",
    tol: float = 1e-6,
    workers: int | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    ranges: Any = None,
    willingness: Sequence[float] | Array | None = None,
) -> Uncertainty:
    """Solve for each of many draws of the uncertain values.

    Args:
        problem: The model.
        vary: What to draw: some names, distributions by name, or a fit. By default the model's
            `[uncertainty]`.
        samples: How many draws, at least 2.
        seed: Their seed.
        spread: Draw from uniform ranges about the model's values, 0.2 for ±20%: for the listed
            names, or for every parameter.
        of: Further outputs to give indices of: totals such as "peak(I)", and formulas that vary in
            time, such as "I".
        simulate: Whether to simulate each sample with the controls off or held, and solve none.
        design: "lhs" for a Latin hypercube, or "sobol" for a Sobol sequence.
        sobol: Whether to estimate Sobol indices directly, with `samples`·(inputs + 1) more solves.
            Otherwise they come from polynomials fitted to the sample.
        strategies: Acceptability curves are for the model's `[strategies]`, or else for the optimum
            against no control. True then takes every subset of the controls, and False gives no
            curves.
        wtp: The willingnesses to pay at which those curves are given.
        method: That of `solve`.
        tol: That of `solve`.
        workers: As for `scan`.
        executor: As for `scan`.
        scheduler: As for `scan`.
        out: As for `scan`.
        ranges: The former name of `vary`.
        willingness: The former name of `wtp`.

    Returns:
        The samples and their summaries. One with no optimum is a row with its reason.

    Raises:
        ModelError: Nothing is uncertain, a name or a distribution is unknown, direct Sobol indices
            are asked of a fit, or `out` holds the rows of another study.
        SolveError: The workers cannot run.

    Examples:
        >>> laws = {"beta": "uniform(0.01, 0.03)"}
        >>> found = ocp.uncertainty("education", laws, samples=4, workers=1)
        >>> found["objective"].shape, found.failed
        ((4,), 0)
    """
    problem = as_problem(problem, "uncertainty")
    vary, wtp = _either("vary", vary, ranges), _either("wtp", wtp, willingness)
    check_placement(workers, executor, scheduler)
    inputs = read_inputs(problem, vary, spread)
    problem = without_goals(problem) if simulate else problem
    asked = requested(problem, of, OUTPUTS)
    names = settable(problem, inputs.names)
    variants = Variants(problem, names, method, tol)
    _check_request(problem, inputs, samples, seed, design, sobol)
    prices = _read_prices(wtp)
    compared, definitions = _strategies(problem, strategies, prices is not None)
    x = draw(inputs, int(samples), int(seed), design, sobol)
    study = {"model": model_digest(problem), "samples": int(samples), "seed": int(seed)}
    study |= {"design": design, "sobol": bool(sobol), "strategies": list(compared)}
    study |= {"method": method, "tol": float(tol), "drawn values": _drawn_digest(names, x)}
    study |= {"of": [*asked.totals, *asked.courses]} if asked.totals or asked.courses else {}

    rows: dict[int, Sample] = {}
    with Journal(out, "uncertainty", study) as journal:
        rows.update((i, read_sample(names, x[i], fields)) for i, fields in journal.stored())
        resumed, waiting = len(rows), [i for i in range(len(x)) if i not in rows]
        progress.report("Solving at the nominal values")
        nominal = attempt(variants.solve, problem, None)
        trial, left_out = _trial(variants, nominal, compared, x)
        trial.requested = asked
        with Runner(trial, workers, executor, scheduler, step="Sampling", done=resumed) as runner:
            for i, fields in runner.each([(row, i < samples) for i, row in enumerate(x)], waiting):
                fields = failed_fields(fields) if isinstance(fields, Failure) else fields
                journal.add(i, fields)
                rows[i] = read_sample(names, x[i], fields)

    progress.report("Summarising")
    every = tuple(rows[i] for i in range(len(x)))
    own, extra = every[:samples], every[samples:]
    noise = Named((output, noise_of(own, output, tol)) for output in ("objective", "r0"))
    indices = drivers(variants, inputs, x[:samples], every, asked, noise, int(seed))
    t, relative = _times(problem, own)
    laws = inputs.laws if isinstance(inputs, Independent) else {}
    return Uncertainty(
        problem=problem,
        inputs=Named((name, str(laws.get(name, "joint distribution"))) for name in names),
        design=design,
        seed=int(seed),
        rows=own,
        sobol_rows=extra,
        nominal=trial.nominal,
        summary=_summary(problem, trial.nominal, own, asked.totals),
        t=t,
        relative=relative,
        bands=summaries.bands((*curve_names(problem), *asked.courses), own),
        prcc=Named(indices.prcc),
        sobol=Named(indices.sobol),
        acceptability=summaries.acceptability(own, prices, tol, definitions),
        notes=(
            *_row_warnings(nominal, own, extra),
            *negative_warnings(problem, own, tol),
            *left_out,
            *_input_warnings(problem, inputs, names, x[:samples], design, spread),
            *indices.warnings,
        ),
        noise=noise,
        resumed=resumed,
        prcc_over_time=Named(indices.over_time),
    )


def _either(name: str, value: Any, by_former_name: Any) -> Any:
    if value is not None and by_former_name is not None:
        raise ModelError(f"`{name}` is also given by its former name. Give it once.")
    return by_former_name if value is None else value


def _check_request(
    problem: Problem, inputs: Inputs, samples: Any, seed: Any, design: Any, sobol: bool
) -> None:
    count = len(inputs.names)
    check_count(samples, "samples", 2)
    check_count(seed, "seed", 0)
    if str(design) not in DESIGNS:
        raise ModelError(f"There is no design '{design}'. {suggest(str(design), DESIGNS)}")
    if not 1 <= count <= MAX_INPUTS:
        raise ModelError(f"{count} values are uncertain. Vary from 1 to {MAX_INPUTS} of them.")
    if sobol and not isinstance(inputs, Independent):
        raise ModelError(
            "Sobol indices need independent inputs, and those of a fit are correlated. Do without "
            "them, or give each value a distribution of its own."
        )
    rows = int(samples) * (count + 2 if sobol else 1)
    if rows > MAX_ROWS:
        raise ModelError(f"{rows:,} rows are over the limit of {MAX_ROWS:,}. Take fewer samples.")
    size = int(samples) * len(curve_names(problem)) * len(SHARES) * 4 + rows * count * 100
    if size > MAX_BYTES:
        raise ModelError(
            f"The rows would take {size / 1e9:.1f} GB, over the limit of {MAX_BYTES // 10**9} GB. "
            "Take fewer samples."
        )


def _read_prices(willingness: Any) -> Array | None:
    if willingness is None:
        return None
    try:
        prices = np.unique(np.array(willingness, dtype=float))
    except (TypeError, ValueError):
        prices = np.empty(0)
    if not (0 < len(prices) <= 10_000 and np.isfinite(prices).all() and prices[0] >= 0):
        raise ModelError("The willingness to pay is unusable. Give 1 to 10,000 numbers, 0 or more.")
    return prices


def _strategies(
    problem: Problem, wanted: bool | None, priced: bool
) -> tuple[Named[tuple[str, ...]], Named[str]]:
    """The strategies to compare, and what cost and effect mean."""
    if wanted not in (None, True, False):
        raise ModelError("strategies is True, False or None. Name strategies in [strategies].")
    insisted = wanted or priced
    if wanted is False or not (insisted or levers(problem.equations, problem.numbers)):
        return Named(), Named()
    try:
        if not problem.tables.objective:
            raise ModelError("Strategies cannot be solved with no objective. Add [objective].")
        definitions = economics.definitions(problem)
    except ModelError:
        if insisted or {"cost", "burden"} <= set(problem.tables.economics):
            raise
        return Named(), Named()
    if wanted or problem.strategies:
        return economics.strategies(problem), definitions
    return Named({ALL_CONTROLS: (*problem.controls, *problem.impulses)}), definitions


def draw(
    inputs: Inputs, samples: int, seed: int, design: str = "lhs", sobol: bool = False
) -> Array:
    """The values, (rows, inputs). The first `samples` rows are the sample itself."""
    count = len(inputs.names)
    # Both halves are always drawn, so that asking for Sobol indices leaves the sample as it is.
    unit = unit_sample(design, samples, 2 * count, seed)
    unit = pick_and_freeze(unit[:, :count], unit[:, count:]) if sobol else unit[:, :count]
    x = np.asarray(inputs.transform(unit), dtype=float)
    if x.shape != unit.shape or not np.isfinite(x).all():
        raise ModelError(
            "The distribution gave values that are not finite, or not one for each name. Check it."
        )
    return x


def _drawn_digest(names: Sequence[str], x: Array) -> str:
    """To seven digits, as the last ones may differ between machines."""
    weights = np.linspace(1, 2, len(x))
    return digest([names, [f"{total:.6e}" for total in (*weights @ x, *np.ptp(x, axis=0))]])


def _trial(
    variants: Variants, nominal: Solution | Failure, compared: Named[tuple[str, ...]], x: Array
) -> tuple[Trial, list[str]]:
    """The job, and a warning for each strategy that it leaves out.

    One that cannot keep the constraints would fail in most samples, and so leave no curve at all.
    """
    problem, solvable, left_out = variants.problem, dict(compared), []
    guesses: dict[str, Solution] = {}
    for name, used in compared.items():
        if leaves_out(problem, used):
            guess = attempt(variants.solve, economics.restricted(problem, used), None)
            if not isinstance(guess, Failure):
                guesses[name] = guess
            elif not isinstance(nominal, Failure):
                del solvable[name]
                left_out.append(
                    f"The strategy '{name}' is left out: it has no optimum at the nominal values. "
                    + guess.reason.partition("\n")[0]
                )
    start = None if isinstance(nominal, Failure) else nominal
    given = nominal_values(problem)
    middles = zip(variants.names, np.median(x, axis=0), strict=True)
    centre = np.array([given.get(name, middle) for name, middle in middles])
    restricted = {name: Neighbours(x, centre, guesses.get(name)) for name in solvable}
    return Trial(variants, start, solvable, Neighbours(x, centre, start), restricted), left_out


def _summary(
    problem: Problem, nominal: Solution | None, rows: Sequence[Sample], totals: Sequence[str]
) -> Named[summaries.Summary]:
    at_nominal = {"objective": math.nan if nominal is None else nominal.objective, "regret": 0.0}
    at_nominal["r0"] = r0_fields(problem).get("r0", math.nan)
    columns = {name: np.array([getattr(row, name) for row in rows]) for name in OUTPUTS}
    for name in totals:
        columns[name] = np.array([row.totals.get(name, math.nan) for row in rows])
        at_nominal[name] = math.nan if nominal is None else nominal.evaluate(name)
    return Named(
        (name, summaries.summarise(column[np.isfinite(column)], at_nominal[name]))
        for name, column in columns.items()
        if np.isfinite(column).any()
    )


def _times(problem: Problem, rows: Sequence[Sample]) -> tuple[Array, bool]:
    """The times of the bands, and whether they are shares because the horizons differ."""
    horizons = {(row.start, row.end) for row in rows if row.curves is not None}
    start, end = next(iter(horizons), (problem.numbers.start, problem.numbers.end))
    differ = len(horizons) > 1
    return frozen(SHARES if differ else start + SHARES * (end - start)), differ


def _row_warnings(
    nominal: Solution | Failure, rows: Sequence[Sample], extra: Sequence[Sample]
) -> list[str]:
    found = row_warnings(rows, "samples")
    if found:
        found.append(
            "Each summary, band and curve describes only the samples that have its value, and so "
            "may be biased."
        )
    found += row_warnings(extra, "further rows for Sobol indices")
    if isinstance(nominal, Failure):
        found.append(f"There is no nominal policy, and so no regret. {nominal.reason}")
    for policy, names, outcome in (
        ("The nominal policy", [r.breaks for r in rows], "The regret is that of the others"),
        ("Using no control", [r.idle_breaks for r in rows], "It still counts as a strategy"),
    ):
        if broken := Counter(filter(None, names)):
            listed = ", ".join(f"'{name}' in {count}" for name, count in broken.most_common(5))
            found.append(
                f"{policy} breaks a constraint in {broken.total()} of {len(rows)} samples "
                f"({listed}). {outcome}."
            )
    if len(rows) < 40:
        found.append(f"The sample is too small for 95% ranges: {len(rows)} values. Take 200.")
    return found


def _input_warnings(
    problem: Problem,
    inputs: Inputs,
    names: Sequence[str],
    x: Array,
    design: str,
    spread: float | None,
) -> list[str]:
    found, nominal = [], nominal_values(problem)
    for name, column in zip(names, x.T, strict=True):
        value, negative = nominal.get(name, 0.0), int((column < 0).sum())
        if value > 0 and negative:
            found.append(
                f"{name} is negative in {negative} samples. If it cannot be, give it a "
                "distribution that stays positive, such as lognormal or gamma."
            )
        if spread is not None and 0 < value < 1 < column.max():
            found.append(
                f"The range of {name} passes 1. If it is a share, give it a law of its own."
            )
    if design == "sobol" and len(x) & (len(x) - 1):
        found.append(
            f"A Sobol sequence is balanced only at powers of 2. Take {2 ** len(x).bit_length()} "
            "samples."
        )
    if not isinstance(inputs, Independent):
        found.append(
            "The inputs are drawn jointly and may be correlated, so there are no Sobol indices. A "
            "PRCC then shows what a value adds with the others held fixed, and is small for values "
            "that the data tie together, however much they matter."
        )
    return found + (inputs.cautions if isinstance(inputs, Joint) else [])
