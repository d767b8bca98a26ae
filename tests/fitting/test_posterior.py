"""Priors and draws, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import stats

import ocp
from ocp.ensembles.distributions import read_distribution
from ocp.ensembles.joint import Estimate, Joint

T = np.arange(1.0, 21.0)
PAIR = ocp.Problem(
    time={"end": 20}, parameters={"a": 0.5, "b": 0.2}, states={"x": 1}, dynamics={"x": 0}
)
SHARES = [0.025, 0.5, 0.975]


def fit(y, estimate, formula, **options):
    return ocp.fit(PAIR, {"t": T, "y": y}, estimate, {"y": formula}, **{"starts": 1} | options)


def noise(seed, sd):
    return np.random.default_rng(seed).normal(0, sd, len(T))


def assert_follows(result, log_density, a, b):
    """The draws' quantiles hold the right shares of the margins, by the midpoint rule on a grid."""
    logs = log_density(a[:, None], b[None])
    density = np.exp(logs - logs.max())
    for name, grid, mass in (("a", a, density.sum(axis=1)), ("b", b, density.sum(axis=0))):
        below = (mass.cumsum() - mass / 2) / mass.sum()
        found = np.interp(np.quantile(result.draws[name], SHARES), grid, below)
        assert (np.abs(found - SHARES) < [0.008, 0.025, 0.008]).all()
    assert not [note for note in result.notes if "rough" in note]


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("uniform(1, 3)", stats.uniform(1, 2)),
        ("normal(1, 3)", stats.norm(1, 3)),
        ("lognormal(1, 0.5)", stats.lognorm(0.5, scale=np.e)),
        ("beta(2, 5)", stats.beta(2, 5)),
        ("beta(3, 1)", stats.beta(3, 1)),
        ("gamma(3, 2)", stats.gamma(3, scale=2)),
        ("triangular(1, 2, 5)", stats.triang(0.25, 1, 4)),
    ],
)
def test_each_law_has_scipys_density(text, law):
    own, x = read_distribution(text, PAIR), law.ppf([0.01, 0.2, 0.6, 0.99])
    density, derivative = own.log_density(x)
    assert np.diff(density) == pytest.approx(np.diff(law.logpdf(x)))
    assert derivative == pytest.approx((law.logpdf(x + 1e-6) - law.logpdf(x - 1e-6)) / 2e-6, 1e-5)
    assert own.support == pytest.approx(law.support())
    assert law.pdf(own.mode) >= law.pdf(law.ppf(np.linspace(0.001, 0.999, 999))).max() - 1e-12


def test_a_normal_prior_and_normal_data_give_the_conjugate_posterior():
    y = 3 + noise(0, 2)
    result = fit(y, "a=normal(4, 0.5)", "a", sd=2)
    precision = 20 / 2**2 + 1 / 0.5**2
    exact = stats.norm((y.sum() / 2**2 + 4 / 0.5**2) / precision, precision**-0.5)
    assert result["a"].value == pytest.approx(exact.mean(), rel=1e-6)
    assert (result["a"].low, result["a"].high) == pytest.approx(exact.interval(0.95), abs=0.015)
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(y, exact.mean(), 2).sum())
    band = result.series["y"].band
    new = stats.norm(exact.mean(), np.hypot(exact.std(), 2)).interval(0.95)
    assert (band.low[0], band.high[0]) == pytest.approx(new, abs=0.1)


def test_a_gamma_prior_and_counts_give_the_conjugate_posterior():
    y = np.random.default_rng(1).poisson(0.3, 20)
    found = fit(y, {"a": "gamma(2, 0.5)"}, "a", loss="poisson")["a"]
    assert found.value == pytest.approx((1 + y.sum()) / 22, rel=1e-5)
    exact = stats.gamma(2 + y.sum(), scale=1 / 22).interval(0.95)
    assert (found.low, found.high) == pytest.approx(exact, rel=0.03)


def test_draws_follow_a_thin_curved_ridge_to_its_ends():
    y = 0.2 * T + noise(2, 0.01)
    result = fit(y, "a=gamma(3, 0.3), b=uniform(0, 2)", "t*a*b/(1 + b)")

    def log_density(a, b):
        rate = a * b / (1 + b)
        squares = y @ y - 2 * rate * (T @ y) + rate**2 * (T @ T)
        return -10 * np.log(squares) + stats.gamma.logpdf(a, 3, scale=0.3)

    assert_follows(result, log_density, np.linspace(0.28, 4, 3000), np.linspace(0.04, 2, 700))


def test_a_density_that_is_infinite_at_its_end_leaves_the_mode_with_the_data():
    y = np.random.default_rng(3).poisson(4 * np.exp(-0.2 * T))
    result = fit(
        y, "a=triangular(1, 2, 8), b=beta(0.5, 0.5)", "a*exp(-b*t)", loss="poisson", starts=4
    )

    def log_density(a, b):
        data = y.sum() * np.log(a) - b * (T @ y) - a * np.exp(-b[..., None] * T).sum(axis=-1)
        return data + stats.triang.logpdf(a, 1 / 7, 1, 7) + stats.beta.logpdf(b, 0.5, 0.5)

    assert_follows(result, log_density, np.linspace(1, 8, 400), np.linspace(0.002, 0.998, 400))
    assert 0.1 < result["b"].value < 0.4


def test_two_modes_get_their_shares():
    result = fit(4 + noise(4, 0.1), "a=normal(-1, 2)", "a^2", sd=0.1, starts=8)
    odds = stats.norm.pdf(2, -1, 2) / stats.norm.pdf(-2, -1, 2)
    assert np.mean(result.draws["a"] > 0) == pytest.approx(odds / (1 + odds), abs=0.02)


def test_draws_fit_the_data_where_an_estimate_lies_on_its_bound():
    y = 2 + 0.5 * T + noise(5, 0.3)
    result = fit(y, "a, b=0.55:1", "a + b*t", sd=0.3)
    assert result["b"].note == "at its bound"

    def squares(a, b):
        return np.sum((y - a[..., None] - b[..., None] * T) ** 2, axis=-1) / 0.3**2

    grids = np.linspace(0.8, 2, 300), np.arange(0.55005, 0.6, 1e-4)
    assert_follows(result, lambda a, b: -squares(a, b) / 2, *grids)
    draws = result.transform(np.random.default_rng(0).random((4000, 2)))
    rise = squares(*draws.T) - result.loss / 0.3**2
    assert np.mean(rise > stats.chi2.ppf(0.95, 2)) < 0.12  # a bound adds about a degree of freedom


def test_without_priors_the_draws_of_a_factor_have_its_skewed_interval():
    result = fit(np.exp(noise(7, 2)), "a", "a", loss="log")
    found = np.quantile(result.draws["a"], [0.025, 0.975])
    assert found == pytest.approx([result["a"].low, result["a"].high], rel=0.03)


def test_a_stored_fit_without_draws_says_when_it_cannot_be_trusted():
    problem = PAIR.with_objective(minimize="final(a*x)")
    stored = Joint({"a": Estimate(1, 1, 2, (1, 5))}, np.eye(1))
    result = ocp.uncertainty(problem, vary=stored, samples=4, workers=1)
    assert any("Fit again" in warning for warning in result.warnings)


def test_an_even_design_picks_even_draws():
    draws = dict(zip("ab", np.random.default_rng(0).random((2, 1024)), strict=True))
    joint = Joint(dict.fromkeys("ab", Estimate(0.5, 0, 1, (0, 1))), np.eye(2), draws)
    unit = np.stack(np.meshgrid(*[(np.arange(32) + 0.5) / 32] * 2), axis=-1).reshape(-1, 2)
    assert np.sort(joint.transform(unit)[:, 1]) == pytest.approx(np.sort(draws["b"]))


def test_a_prior_that_the_data_contradict_or_leave_alone_is_pointed_out():
    result = fit(5 + noise(6, 0.1), "a=lognormal(0, 0.2), b=beta(2, 5)", "a", sd=0.1)
    assert "The data pull a to" in result.notes[0]
    assert result["b"].note == "the data add little to the prior"
    assert result["b"].value == pytest.approx(0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        ("a=lognormal(1)", r"prior of 'a'.*lognormal\(meanlog, sdlog\)"),
        ("a=gauss(1, 2)", "no distribution 'gauss'"),
        ("a=normal(1, -2)", "sd is not above 0"),
        ("a=3", "bounds are written NAME=LOW:HIGH, and a prior"),
        ("a=1:c", "--estimate"),
        ({"a": "01"}, "not a distribution"),
    ],
)
def test_a_bad_prior_is_refused_with_its_cause(estimate, message):
    with pytest.raises(ocp.ModelError, match=message):
        fit(T, estimate, "a")
