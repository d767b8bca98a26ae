"""Fits to simulated data, against closed forms and against SciPy."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from support import paper

import ocp

DAYS = np.arange(1.0, 21.0)
SIR = ocp.Problem(
    time={"end": 20, "unit": "day"},
    parameters={"beta": 0.5, "gamma": 0.2, "rho": 1, "N": 1000},
    states={"S": "N - I", "I": 2},
    controls={"u": [0, 0.5]},
    definitions={"incidence": "(1 - u)*beta*S*I/N"},
    dynamics={"S": "-incidence", "I": "incidence - gamma*I"},
)
LINE = ocp.Problem(time={"end": 20}, parameters={"b": 1}, states={"x": 1}, dynamics={"x": "b"})
DECAY = ocp.Problem(time={"end": 20}, parameters={"k": 1}, states={"x": 50}, dynamics={"x": "-k*x"})


def sir(beta=1.1, gamma=0.35, first=2.0):
    """Daily prevalence and new cases, from another integrator."""

    def rates(_, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - gamma * y[1]]

    times = np.append(0, DAYS)
    y = solve_ivp(rates, (0, 20), [1000 - first, first], "DOP853", times, rtol=1e-12, atol=1e-12).y
    return y[1, 1:], -np.diff(y[0])


def fit(problem, y, estimate, formula, t=DAYS, **options):
    return ocp.fit(problem, {"t": t, "y": y}, estimate, {"y": formula}, **{"starts": 1} | options)


def noise(seed, sd=1.0):
    return np.random.default_rng(seed).normal(0, sd, len(DAYS))


@pytest.mark.parametrize("loss", ["least-squares", "log"])
def test_exact_data_give_back_parameters_and_an_initial_value(loss):
    result = fit(SIR, sir(first=5)[0], "beta,gamma,I", "I", loss=loss)
    assert dict(result.values) == pytest.approx({"beta": 1.1, "gamma": 0.35, "I": 5}, rel=1e-6)
    assert result.problem.numbers.initial == pytest.approx([995, 5])
    assert not result.notes


def test_totals_may_stand_inside_a_formula():
    result = fit(SIR, 0.4 * sir()[1], "beta,gamma,rho", "rho*integral(incidence)", starts=3)
    assert list(result.values.values()) == pytest.approx([1.1, 0.35, 0.4], rel=1e-6)


def test_a_straight_line_has_the_intervals_of_linear_regression():
    y = 10 + 0.7 * DAYS + noise(1)
    result, line = fit(LINE, y, "b,x", "x"), stats.linregress(DAYS, y)
    half = stats.t.ppf(0.975, 18) * np.array([line.stderr, line.intercept_stderr])
    for name, value, reach in zip("bx", (line.slope, line.intercept), half, strict=True):
        assert result[name].value == pytest.approx(value, rel=1e-7)
        assert result[name].low == pytest.approx(value - reach, abs=2e-3 * reach)
        assert result[name].high == pytest.approx(value + reach, abs=2e-3 * reach)
    assert result.correlation["b"]["x"] == pytest.approx(-DAYS.mean() / np.sqrt(np.mean(DAYS**2)))
    assert result.loss == pytest.approx(np.sum((y - line.intercept - line.slope * DAYS) ** 2))
    assert result.series["y"].r_squared == pytest.approx(line.rvalue**2)


def test_the_log_loss_is_regression_of_the_logarithms():
    y = 40 * np.exp(-0.2 * DAYS + noise(2, 0.2))
    result, line = fit(DECAY, y, "k,x", "x", loss="log"), stats.linregress(DAYS, np.log(y))
    assert list(result.values.values()) == pytest.approx([-line.slope, np.exp(line.intercept)])


def test_two_columns_have_the_degrees_of_freedom_of_welchs_test():
    a, b = 9 + noise(13, 3)[:4], 5 + noise(14)
    data = {"t": DAYS, "a": [*a, *[None] * 16], "b": b}
    result = ocp.fit(switching("0", m=4, d=3), data, "m,d", {"a": "m + d", "b": "m"}, starts=1)
    welch = stats.ttest_ind(a, b, equal_var=False).confidence_interval()
    alone = stats.ttest_1samp(b, 0).confidence_interval()
    assert result["d"].high == pytest.approx(welch.high, rel=1e-3)
    assert (result["m"].low, result["m"].high) == pytest.approx(tuple(alone), rel=1e-3)


def test_large_negative_binomial_counts_have_students_interval():
    y = np.random.default_rng(15).negative_binomial(2000, 2000 / (2000 + 1e7), 5)
    found = fit(LINE.with_values(b=1e7), y, "b", "b", DAYS[:5], loss="negative-binomial")["b"]
    student = stats.ttest_1samp(y, 0).confidence_interval()
    assert found.high - found.low == pytest.approx(student.high - student.low, rel=0.02)


def test_a_poisson_rate_has_the_likelihood_ratio_interval():
    y = np.array([0, 1, 0, 0, 2, 0, 1, 0, 0, 0] * 2)
    result = fit(LINE, y, "b", "integral(b)", loss="poisson")

    def excess(rate):
        return 2 * (20 * rate - 8 - 8 * np.log(rate / 0.4)) - stats.chi2.ppf(0.95, 1)

    ends = optimize.brentq(excess, 0.01, 0.4), optimize.brentq(excess, 0.4, 2)
    assert result["b"].value == pytest.approx(0.4, rel=1e-6)
    assert (result["b"].low, result["b"].high) == pytest.approx(ends, rel=3e-3)
    assert result.loss == pytest.approx(-stats.poisson.logpmf(y, 0.4).sum())


def test_the_negative_binomial_finds_the_optimum_of_scipys_likelihood():
    y = np.random.default_rng(3).negative_binomial(4, 4 / (4 + 300 * np.exp(-0.3 * DAYS)))

    def cost(logs):
        k, x, size = np.exp(logs)
        return -stats.nbinom.logpmf(y, size, size / (size + x * np.exp(-k * DAYS))).sum()

    options = {"xatol": 1e-7, "fatol": 1e-12}
    best = optimize.minimize(cost, np.log([0.3, 300, 4]), method="Nelder-Mead", options=options)
    result = fit(DECAY, y, "k,x", "x", loss="negative-binomial")
    found = [*result.values.values(), result.series["y"].size]
    assert found == pytest.approx(np.exp(best.x), rel=1e-4)
    assert result.loss == pytest.approx(best.fun)


def test_poisson_warns_of_counts_that_vary_too_much():
    y = np.random.default_rng(4).negative_binomial(3, 3 / 103, 20)
    assert "negative-binomial" in fit(LINE, y, "b", "b", loss="poisson").notes[0]


def test_a_model_of_the_wrong_shape_is_pointed_out():
    assert "streaks" in fit(LINE, 5 + DAYS**2, "b,x", "x").notes[-1]


def test_the_unit_of_a_column_does_not_change_a_fit_to_several():
    ill, cases = sir()
    data = {"t": DAYS, "ill": ill + noise(5, 5), "cases": cases + noise(6, 3)}
    results = [
        ocp.fit(
            SIR,
            data | {"ill": data["ill"] * unit},
            "beta,gamma",
            {"ill": f"{unit}*I", "cases": "integral(incidence)"},
            starts=1,
        )
        for unit in (1, 1e-6)
    ]
    assert dict(results[0].values) == pytest.approx(dict(results[1].values), rel=1e-5)
    assert results[0]["beta"].low < 1.1 < results[0]["beta"].high


def test_a_short_column_needs_its_standard_deviation():
    data = {
        "t": DAYS,
        "cases": sir()[1].round(),
        "survey": [None] * 9 + [sir()[0][9]] + [None] * 10,
    }
    arguments = (SIR, data, "beta,gamma", {"cases": "integral(incidence)", "survey": "I"})
    with pytest.raises(ocp.ModelError, match=r"'survey' has 1 usable value.*--sd"):
        ocp.fit(*arguments)
    result = ocp.fit(*arguments, loss={"cases": "poisson"}, sd={"survey": 5}, starts=1)
    assert result["gamma"].value == pytest.approx(0.35, rel=0.02)
    assert result.series["survey"].missing == 19


@pytest.mark.slow
def test_about_95_of_100_intervals_cover_the_truth(monkeypatch):
    # These intervals do not rest on the draws, which would take most of the time.
    monkeypatch.setattr("ocp.fitting.estimation.draw_posterior", lambda *_: None)
    logistic = ocp.Problem(
        time={"end": 20},
        parameters={"r": 0.5, "K": 100},
        states={"x": 5},
        dynamics={"x": "r*x*(1 - x/K)"},
    )
    t, random, covered = DAYS[:10], np.random.default_rng(0), 0
    truth = 100 / (1 + 19 * np.exp(-0.5 * t))
    for trial in range(100):
        loss, y = [("least-squares", random.normal(truth, 4)), ("poisson", random.poisson(truth))][
            trial % 2
        ]
        result = fit(logistic, y, "r,K", "x", t, loss=loss)
        covered += result["r"].low < 0.5 < result["r"].high
        covered += result["K"].low < 100 < (result["K"].high or np.inf)
    assert 183 <= covered <= 197  # of 200: 190, within 2.3 standard deviations


def test_a_product_of_parameters_is_named_and_gets_no_interval():
    problem = paper("careful_careless")
    y = ocp.simulate(problem.with_values(beta=0.12)).at(DAYS)["I1"] + noise(7, 5)
    result = fit(problem, y, "c,beta,delta", "I1")
    assert result.confounded == (("c", "beta"),)
    assert "cannot tell c and beta apart" in result.notes[0] and "c*beta = 0.3" in result.notes[0]
    assert result["c"].value * result["beta"].value == pytest.approx(0.36, rel=0.01)
    assert (result["c"].low, result["beta"].high) == (None, None)
    fewer = fit(problem, y, "beta,delta", "I1")["delta"]
    assert (result["delta"].low, result["delta"].high) == pytest.approx(
        (fewer.low, fewer.high), 1e-3
    )
    with pytest.raises(ocp.ModelError, match="no interval for c, beta"):
        result.transform(np.full((1, 3), 0.5))


def test_a_parameter_that_changes_nothing_keeps_its_value():
    result = fit(SIR, sir()[0] + noise(8), "beta,gamma,rho", "I", starts=3)
    assert (result["rho"].value, result["rho"].low) == (pytest.approx(1), None)
    assert "say nothing of rho" in result.notes[0]


def test_early_growth_does_not_tell_transmission_from_recovery():
    y = 2 * np.exp(0.2 * DAYS + noise(9, 0.1))
    result = fit(SIR.with_values(N=1e7), y, "beta,gamma", "I", loss="log")
    assert result.confounded == (("beta", "gamma"),)
    assert result["beta"].high is None or result["beta"].high > 10


def test_an_estimate_stays_within_its_bounds_and_says_so():
    result = fit(LINE, 1 + 2 * DAYS + noise(10), {"b": (0.5, 1.5)}, "x")
    assert (result["b"].value, result["b"].high, result["b"].note) == (1.5, 1.5, "at its bound")
    assert fit(LINE, 1 - DAYS + noise(10), "b", "x")["b"].value == 0
    assert fit(LINE, 1 - DAYS, {"b": (-5, None)}, "x")["b"].value == pytest.approx(-1)


def test_several_starts_escape_a_local_optimum_and_repeat_with_their_seed():
    wave = LINE.with_values(b=0.2)
    arguments = (wave, np.sin(0.9 * DAYS) + noise(11, 0.1), {"b": (0.05, 1.2)}, "sin(b*t)")
    # Of 15 strata one lies wholly in the true optimum's basin, whatever the seed.
    first, again = (fit(*arguments, starts=16, seed=1) for _ in range(2))
    assert first["b"].value == pytest.approx(0.9, abs=0.01)
    assert first["b"] == again["b"] and first.reached < 8


def test_an_interval_spans_two_optima_that_fit_equally():
    result = fit(LINE, 4 + noise(12, 0.1), {"b": (-3, 3)}, "b^2", starts=6)
    assert result["b"].low < -1.9 and result["b"].high > 1.9
    assert "Another optimum" in result.notes[0]


def switching(rate, **parameters):
    return ocp.Problem(
        time={"end": 20}, parameters=parameters, states={"x": 0}, dynamics={"x": rate}
    )


def test_a_brief_pulse_between_observations_is_not_missed():
    problem = switching("if(t > 7.3, if(t < 7.31, a, 0), 0)", a=1)
    assert fit(problem, 3.0 * (DAYS > 7.3), "a", "x")["a"].value == pytest.approx(300)


def test_the_time_of_a_switch_can_be_estimated():
    problem = switching("if(t < when, 2, a)", a=1, when=6.5)
    y = np.minimum(2 * DAYS, 16.8 + 0.5 * (DAYS - 8.4))
    assert list(fit(problem, y, "a,when", "x").values.values()) == pytest.approx([0.5, 8.4])


def test_a_threshold_in_a_state_can_be_estimated():
    problem = switching("if(x < level, 2, 0.5)", level=12)
    y = np.minimum(2 * DAYS, 16.8 + 0.5 * (DAYS - 8.4))
    assert fit(problem, y, "level", "x")["level"].value == pytest.approx(16.8, rel=1e-6)


@pytest.mark.parametrize("estimate", ["k", "k[a,a],k[1,2],k[2,1]"])
def test_a_family_stands_for_its_members(estimate):
    problem = ocp.Problem(
        time={"end": 20},
        groups={"a": 2, "b": "a"},
        parameters={"k[a,b]": 1},
        states={"x": 0},
        dynamics={"x": 0},
    )
    y = np.polyval([0.4, 3, 2, 5], DAYS)
    result = fit(problem, y, estimate, "k[1,1] + k[1,2]*t + k[2,1]*t^2 + k[2,2]*t^3")
    assert dict(result.values) == pytest.approx(
        {"k[1,1]": 5, "k[1,2]": 2, "k[2,1]": 3, "k[2,2]": 0.4}
    )


def test_a_control_is_off_unless_it_is_held():
    held = SIR.with_values(u="rho/4", beta=2.2, gamma=0.35)
    assert fit(held, sir()[0], "rho", "I")["rho"].value == pytest.approx(2)
    assert fit(SIR.with_values(u=0.5), sir()[0], "beta,gamma", "I")["beta"].value == pytest.approx(
        2.2
    )


def test_a_parameter_given_by_a_formula_becomes_a_number():
    result = fit(SIR.with_values(beta="3*gamma"), sir()[0], "beta,gamma", "I")
    assert result.problem["beta"].value == pytest.approx(1.1)
    tied = fit(SIR.with_values(beta="3*gamma"), sir(beta=1.05)[0], "gamma", "I")
    assert tied.problem.numbers.parameters["beta"] == pytest.approx(1.05)


def test_data_past_the_end_can_be_fitted_and_the_horizon_stays():
    result = fit(DECAY.with_values(end=5), 50 * np.exp(-0.1 * DAYS), "k", "x", until=20)
    assert result.series["y"].predicted == pytest.approx(50 * np.exp(-0.1 * DAYS))
    assert result.problem.numbers.end == 5 and "past the model's end" in result.notes[0]


def test_a_model_that_always_blows_up_fails_plainly():
    with pytest.raises(ocp.SolveError, match="cannot be integrated"):
        fit(switching("a + 1 + x^2", a=1), DAYS, "a", "x", starts=2)


def test_draws_have_the_intervals_and_the_correlation_of_the_fit():
    result = pickle.loads(pickle.dumps(fit(LINE, 10 + 0.7 * DAYS + noise(1), "b,x", "x")))
    draws = result.transform(np.random.default_rng(0).random((40_000, 2)))
    for name, column in zip(result.names, draws.T, strict=True):
        e = result[name]
        expected = pytest.approx([e.low, e.value, e.high], abs=0.02 * (e.high - e.low))
        assert np.quantile(column, [0.025, 0.5, 0.975]) == expected
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(result.correlation["b"]["x"], abs=0.01)
    bounded = fit(LINE, 10 + 0.7 * DAYS + noise(1), {"b": (0, 0.72), "x": None}, "x")
    assert bounded.transform(np.random.default_rng(0).random((500, 2)))[:, 0].max() <= 0.72


@pytest.mark.parametrize(
    ("estimate", "formula", "options", "message"),
    [
        ("betta", "I", {}, "Did you mean 'beta'"),
        ("u", "I", {}, "it is a control"),
        ("beta,beta", "I", {}, "twice"),
        ({"beta": (2, 1)}, "I", {}, "leave nothing to choose"),
        ("beta", "J", {}, "formula for 'y'.*'J' is not defined"),
        ("beta", "peak(I)", {}, "no value for a row"),
        ("beta", "integral(integral(I))", {}, "inside"),
        ("beta", "I", {"loss": "huber"}, "no loss 'huber'"),
        ("beta", "I", {"loss": "poisson"}, "row 2, column 'y': 0.5 is not a count"),
        ("beta", "I", {"loss": "log"}, "row 1, column 'y': 0 has no logarithm"),
        ("beta", "I", {"starts": 0}, "starts"),
        ("beta", "I", {"period": 7}, "no column is a total"),
    ],
)
def test_bad_input_is_refused_with_its_cause(estimate, formula, options, message):
    with pytest.raises(ocp.ModelError, match=message):
        fit(SIR, (DAYS - 1) / 2, estimate, formula, **options)
