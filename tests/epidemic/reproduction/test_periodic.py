"""R0 with seasons, pulses and delays, against closed forms and against simulations."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import ocp

EPIDEMIC = {"infected": ["I"]}


def sir(incidence="beta*S*I", end=40, epidemic=EPIDEMIC, more=None, **tables):
    """In years, with births."""
    return ocp.Problem(
        time={"end": end},
        parameters={"beta": 400, "gamma": 50, "mu": 0.02, "T": 4, "a": 0.5} | (more or {}),
        states={"S": 0.2, "I": 0.001},
        flows={"-> S": "mu", "S ->": "mu*S", "S -> I": incidence, "I ->": "(gamma + mu)*I"},
        epidemic=epidemic,
        **tables,
    )


def pulses(**keys):
    return sir(impulses={"p": {"every": 4, "jumps": {"S": "-p*S"}} | keys})


def pulse_r0(p=0.4, T=4, mu=0.02, beta=400):
    """Shulgin, Stone and Agur (1998): R0 times the mean of S."""
    grown = math.exp(mu * T)
    return beta / (50 + mu) * (1 - p * (grown - 1) / (mu * T * (grown - 1 + p)))


def index(r0, name, value):
    return math.log(r0(**{name: value * 1.0001}) / r0(**{name: value / 1.0001})) / 2e-4 * 1.00005


def test_pulses_give_the_classic_threshold_its_indices_and_the_critical_interval():
    found = ocp.r0(pulses(value=0.4))
    assert (found.r0, found.period) == (pytest.approx(1.1061748, rel=1e-7), 4)
    assert found.r0 == pytest.approx(pulse_r0(), rel=1e-9)
    assert found.indices["mu"] == pytest.approx(index(pulse_r0, "mu", 0.02), abs=1e-5)
    assert found.other_indices["p"] == pytest.approx(index(pulse_r0, "p", 0.4), abs=1e-5)
    assert found.other_indices["p.every"] == pytest.approx(index(pulse_r0, "T", 4), abs=1e-5)
    longest = brentq(lambda T: pulse_r0(T=T) - 1, 1, 4)
    assert found.critical["p.every"].level == pytest.approx(longest, rel=1e-7)
    often = ocp.r0(pulses(value=0.4, every=1))
    assert often.critical["p.every"].level == pytest.approx(longest, rel=1e-7)


def test_a_free_size_is_off_and_has_a_critical_level():
    found = ocp.r0(pulses(range=[0, 0.9], every="T"))
    assert found.r0 == pytest.approx(400 / 50.02)
    assert found.critical["p"].level == pytest.approx(brentq(lambda p: pulse_r0(p) - 1, 0.1, 0.9))


def test_impulses_at_listed_times_need_a_period():
    impulses = {"p": {"at": [1, 5], "jumps": {"S": "-0.4*S"}}}
    with pytest.raises(ocp.ModelError, match="give a period"):
        ocp.r0(sir(impulses=impulses))
    repeated = sir(impulses=impulses, epidemic=EPIDEMIC | {"period": 4})
    assert ocp.r0(repeated).r0 == pytest.approx(pulse_r0())


def test_pulses_of_treatment_add_to_the_removal():
    found = ocp.r0(sir(impulses={"p": {"every": 0.1, "jumps": {"I": "-0.9*I"}}}))
    assert found.r0 == pytest.approx(400 / (50.02 + math.log(10) / 0.1))


@pytest.mark.parametrize(
    ("season", "period", "mean"),
    [
        ("1 + a*cos(2*pi*t/T)", 4, 1),
        ("1 + a*sin(2*pi*t) + a*cos(2*pi*t/1.5)/2", 3, 1),
        ("if(t - floor(t) < 0.3, 1, a)", 1, 0.65),
        ("sin(pi*t)^2", 2, 0.5),
    ],
)
def test_one_seasonal_state_has_the_r0_of_the_mean_rates(season, period, mean):
    found = ocp.r0(sir(f"beta*({season})*S*I", more={"beta": 20, "gamma": 5}))
    assert (found.r0, found.period) == pytest.approx((mean * 20 / 5.02, period))


def test_a_season_of_no_amplitude_leaves_the_formula():
    assert ocp.r0(sir("beta*(1 + a*cos(t))*S*I", more={"a": 0})).period is None


def vectors(scale=1.0, lag=0, end=730):
    earlier = f"(t - {lag})" * bool(lag)
    return ocp.Problem(
        time={"end": end},
        parameters={"k": scale, "a": 0.8},
        states={"I": 1e-30, "V": 1e-30, "M": 0.3},
        definitions={"bites": "0.3*(1 + a*cos(2*pi*t/365))", "new": "k*0.3*bites*I*(M - V)"},
        dynamics={
            "I": "k*0.6*bites*V*(1 - I) - 0.05*I",
            "V": f"new{earlier} - 0.1*V",
            "M": "0.1*M*(1 - M)" if not lag else "M*(0.2 + 0.1*sin(2*pi*t/365) - 0.1*M - 0.1)",
        },
        epidemic={
            "infected": ["I", "V"],
            "new_infections": {"I": "k*0.6*bites*V*(1 - I)", "V": f"new{earlier}"},
        },
    )


def test_seasonal_biting_has_the_reference_threshold():
    found = ocp.r0(vectors())
    assert found.r0 == pytest.approx(1.8484878, rel=1e-7)
    assert found.indices["k"] == pytest.approx(1, abs=1e-5)


def test_the_threshold_is_the_same_in_other_units_and_from_another_start():
    bites = "365*0.3*(1 + 0.8*cos(2*pi*t))"
    new = {"I": f"0.6*{bites}*V*(1e6 - I)/1e3", "V": f"0.3*{bites}*I*(1e3 - V)/1e6"}
    problem = ocp.Problem(
        time={"start": 2020.37, "end": 2021},
        states={"V": 1, "I": 1},
        dynamics={"I": f"{new['I']} - 18.25*I", "V": f"{new['V']} - 36.5*V"},
        epidemic={"infected": ["V", "I"], "new_infections": new},
    )
    assert ocp.r0(problem).r0 == pytest.approx(1.8484878, rel=1e-7)


def test_at_the_threshold_an_outbreak_repeats_with_seasonal_vectors_and_a_delay():
    scale = 1 / ocp.r0(vectors(lag=12)).r0
    infected = ocp.simulate(vectors(scale, 12, 1460).with_values(I=1e-9)).at([1095, 1460])["I"]
    assert infected[1] == pytest.approx(infected[0], rel=1e-4)


def staged(mu, new, **dynamics):
    return ocp.Problem(
        time={"end": 100},
        parameters={"mu": mu, "tau": 8, "beta": 0.4, "gamma": 0.2},
        states={"S": 0.99, "E": 0, "I": 0.01},
        definitions={"inc": "beta*S*I", "arriving": "exp(-mu*tau)*inc(t - tau)"},
        dynamics={"S": "mu - inc - mu*S", "E": "inc - arriving - mu*E"}
        | {"I": "arriving - (gamma + mu)*I"}
        | dynamics,
        epidemic={"infected": ["E", "I"], "new_infections": new},
    )


@pytest.mark.parametrize("new", [{"E": "inc"}, {"I": "arriving"}])
@pytest.mark.parametrize("mu", [0.01, 0])
def test_a_latent_delay_gives_one_r0_whichever_inflow_is_called_new(new, mu):
    found = ocp.r0(staged(mu, new))
    assert found.r0 == pytest.approx(0.4 * math.exp(-8 * mu) / (0.2 + mu))
    assert found.indices["tau"] == pytest.approx(-8 * mu)
    assert "exp(-mu*tau)" in found.formula or not mu


@pytest.mark.parametrize("mu", [0.01, 0])
def test_a_fixed_infectious_period_counts_its_length(mu):
    found = ocp.r0(staged(mu, {"I": "inc"}, E="-E", I="inc - arriving - mu*I"))
    assert found.r0 == pytest.approx(0.4 * (-np.expm1(-8 * mu) / mu if mu else 8))
