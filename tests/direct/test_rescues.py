"""Each means of rescue has a problem that needs it."""

import logging

import pytest
from harness import age_groups
from support import ROOT

import ocp
from ocp.direct import back_ends, incumbent, solver
from ocp.direct.nlp import bounds, newton, preconditioner
from ocp.direct.switching import contacts


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "ocp")
    return caplog


def test_controls_in_the_wrong_minimum_of_the_hamiltonian_are_moved_to_the_right_one(log):
    """u is near 1 or near -1, whichever the tilt favours."""
    tilt = "0.001*u*if(t < 2, 1, if(t < 5, -1, if(t < 7, 1, -1)))"
    problem = ocp.Problem(
        time={"end": 20},
        states={"x": 0},
        controls={"u": [-2, 2]},
        dynamics={"x": "u - x"},
        objective={"minimize": f"integral((u^2 - 1)^2 + {tilt})"},
    )
    assert ocp.solve(problem).objective == pytest.approx(-20 * (0.001 + 0.001**2 / 16), rel=2e-6)
    assert "Start from the controls that minimise the Hamiltonian" in log.text


@pytest.mark.slow
def test_a_limit_of_third_order_is_met_after_further_switches(monkeypatch):
    """The problem of Robbins (1980), whose exact optimum switches without end."""
    problem = ocp.Problem(
        time={"end": 10},
        states={"x": 1, "v": 0, "a": 0},
        controls={"u": [-1, 1]},
        dynamics={"x": "v", "v": "a", "a": "u"},
        objective={"minimize": "integral(x)"},
        constraints={"floor": "x >= 0"},
    )
    added, usual = [], contacts.Contacts.with_more_switches

    def noted(self, mesh, *others):
        added.append((longer := usual(self, mesh, *others)) is not mesh)
        return longer

    monkeypatch.setattr(contacts.Contacts, "with_more_switches", noted)
    solution = ocp.solve(problem, tol=1e-7)
    assert any(added)
    assert solution.objective == pytest.approx(ocp.solve(problem, tol=1e-4).objective, rel=2e-4)


def test_the_block_preconditioner_leads_to_ipopts_optimum(monkeypatch, log):
    problem = age_groups(2, doses=0.004, linear=True).with_values(
        {f"v{i}": {"every": 50} for i in (1, 2)}
    )
    alone, used, usual = ocp.solve(problem, ipopt={}), [], preconditioner.Preconditioner.with_block
    for module in (back_ends, newton):
        monkeypatch.setattr(module, "LARGE_STAGE", 1)
    monkeypatch.setattr(bounds.Barrier, "_SLOW", -1)
    monkeypatch.setattr(
        preconditioner.Preconditioner, "with_block", lambda *given: used.append(1) or usual(*given)
    )
    assert ocp.solve(problem).objective == pytest.approx(alone.objective, rel=1e-6)
    assert used
    assert "Newton's method failed" not in log.text


def test_an_iterate_on_the_way_overrules_a_worse_optimum(monkeypatch, log):
    def losing_the_best(search, optima, *others):
        worst = max(optima, key=lambda one: one.objective)
        return (yield from incumbent.no_worse_than_seen(search, [worst], *others))

    monkeypatch.setattr(solver, "no_worse_than_seen", losing_the_best)
    monkeypatch.setattr(incumbent, "_best_policy", lambda *_: None)
    solution = ocp.solve(ROOT / "tests" / "faults" / "maximise_survivors.toml")
    assert solution.objective == pytest.approx(0.18712959, rel=2e-6)
    assert "an iterate that did better" in log.text
