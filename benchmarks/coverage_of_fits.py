"""How often the 95% intervals of `fit` cover the true values, and its band the held-out rows.

The data are simulated with SciPy, so they share no integrator with the fit.
"""

import harness
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import ocp

TRUTH = {"beta": 1.1, "gamma": 0.35}
DAYS = np.arange(1.0, 21.0)
SIR = ocp.Problem(
    time={"end": 20},
    parameters={"beta": 0.5, "gamma": 0.2},
    states={"S": 998, "I": 2},
    definitions={"incidence": "beta*S*I/1000"},
    dynamics={"S": "-incidence", "I": "incidence - gamma*I"},
)
BLOCK = 200  # data sets. One block's count has a standard deviation of 3, so several are run.
BLOCKS = 3
FORECASTS = 40  # data sets whose last rows are held out
NEW_CASES = "integral(incidence)"
NOISE = {
    "least-squares": ("I", lambda random, mean: random.normal(mean, 10)),
    "log": ("I", lambda random, mean: random.lognormal(np.log(mean), 0.2)),
    "poisson": (NEW_CASES, lambda random, mean: random.poisson(mean)),
    "negative-binomial": (
        NEW_CASES,
        lambda random, mean: random.negative_binomial(10, 10 / (10 + mean)),
    ),
}


def true_means():
    """What each formula is worth on each day, without noise."""

    def rates(_, y):
        incidence = TRUTH["beta"] * y[0] * y[1] / 1000
        return [-incidence, incidence - TRUTH["gamma"] * y[1]]

    y = solve_ivp(rates, (0, 20), [998, 2], "DOP853", np.append(0, DAYS), rtol=1e-12, atol=1e-12).y
    return {"I": y[1, 1:], NEW_CASES: -np.diff(y[0])}


def measure(loss, trials):
    """For each parameter, its mean estimate and the intervals that cover it, also by block."""
    formula, draw = NOISE[loss]
    mean = true_means()[formula]
    samples = ({"t": DAYS, "y": draw(np.random.default_rng(seed), mean)} for seed in range(trials))
    fits = [
        ocp.fit(SIR, data, TRUTH.keys(), {"y": formula}, loss=loss, starts=1) for data in samples
    ]

    def covers(estimate, value):
        """An interval with an open end counts as a miss."""
        return None not in (estimate.low, estimate.high) and estimate.low < value < estimate.high

    results = {}
    for name, value in TRUTH.items():
        covered = [bool(covers(fit[name], value)) for fit in fits]
        results[name] = {
            "mean": float(np.mean([fit[name].value for fit in fits])),
            "covered": sum(covered),
            "blocks": [sum(covered[i : i + BLOCK]) for i in range(0, trials, BLOCK)],
            "trials": trials,
        }
    return results


def forecast_coverage(loss, trials):
    """The share of the last eight days that the band of a fit to the first twelve covers."""
    formula, draw = NOISE[loss]
    mean = true_means()[formula]
    samples = ({"t": DAYS, "y": draw(np.random.default_rng(seed), mean)} for seed in range(trials))
    options = {"loss": loss, "until": 12, "starts": 1}
    fits = (ocp.fit(SIR, data, TRUTH.keys(), {"y": formula}, **options) for data in samples)
    held = [fit.series["y"].held_out for fit in fits]
    return sum(rows.covered for rows in held) / sum(rows.rows for rows in held)


def main():
    options = harness.options(__doc__)
    trials = 1 if options.tiny else BLOCK * BLOCKS
    results = {loss: measure(loss, trials) for loss in NOISE}
    counts = {name: [results[loss][name]["covered"] for loss in NOISE] for name in TRUTH}
    lines = zip(NOISE, *counts.values(), strict=True)
    figure = Figure((6, 2.6), layout="constrained")
    axes = figure.subplots()
    for (name, covered), marker in zip(counts.items(), "ox", strict=True):
        axes.plot(covered, list(NOISE), marker, label=name)
    axes.axvline(0.95 * trials, color="grey", linestyle=":", label="95%")
    axes.set_xlabel(f"Intervals that cover the true value, of {trials}")
    figure.legend(loc="outside right upper")
    tables = [harness.table(f"Covered, of {trials}", ["loss", *TRUTH], lines)]
    bands = {loss: forecast_coverage(loss, min(trials, FORECASTS)) for loss in NOISE}
    shares = [(loss, f"{share:.1%}") for loss, share in bands.items()]
    tables.append(harness.table("Held-out rows in the 95% band", ["loss", "covered"], shares))
    harness.write(options.out, "coverage_of_fits", results | {"bands": bands}, tables, figure)


if __name__ == "__main__":
    main()
