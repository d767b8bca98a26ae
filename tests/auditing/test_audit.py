import math
import pickle

import pytest
from auditing.claims import audited, claiming, model, sir
from support import CASES, run

import ocp

CORE = "(lambda_I - lambda_S)*beta*S*I/(2*w*N)"
THROUGH_N = "(lambda_I - lambda_S)*incidence/N"
OF_R = f"{THROUGH_N} + (lambda_R - lambda_S)*omega"
EPIDEMIC = {"infected": ["I"], "new_infections": {"I": "incidence"}}


@pytest.mark.parametrize(
    "law",
    [
        f"max(0, min({CORE}, top))",
        f"if({CORE} < 0, 0, if({CORE} > top, top, {CORE}))",
        f"(top + abs({CORE}) - abs({CORE} - top))/2",
        f"min(top, max(0, (u + {CORE})/2))",
    ],
)
def test_any_equal_form_of_a_law_passes(law):
    assert audited(sir(), controls={"u": law}).passed


def test_a_claim_may_have_its_own_notation_and_the_others_may_be_left_out():
    found = audited(
        sir(),
        definitions={"l1": "lambda_S", "l2": "lambda_I", "pull": "beta*S*I*(u - 1)/(S + I + R)^2"},
        adjoints={"R": "l1*pull - l2*pull - omega*l1 + omega*lambda_R"},
    )
    assert found.passed and list(found.checks) == ["adjoint of R"]


@pytest.mark.parametrize(
    ("claim", "words"),
    [
        (f"-({OF_R})", "The sign is flipped."),
        (THROUGH_N, "holds only at the file's values"),  # omega is 0 in the file
        (f"{OF_R} + 1e-9", "The term 1e-9 is extra"),
        (f"{OF_R} + if(u >= top, 1, 0)", "is extra"),
        (f"{OF_R} + if(u <= 0, 1, 0)", "is extra"),
        (OF_R.replace("omega", "gamma"), "gamma for omega"),
        (OF_R.replace("/N", ""), "lacks the factor 1/N"),
        ("(lambda_R - lambda_S)*omega", "Missing the dependence of N on R"),
        ("(lambda_S - lambda_I)*(beta*(1 - u)*I - incidence)/N", "another state, S"),
        ("9^9^9^9*S", "gives inf"),
    ],
)
def test_a_wrong_adjoint_gets_a_hint_and_the_right_equation(claim, words):
    check = audited(sir(), adjoints={"R": claim}).adjoints["R"]
    assert check.correct is False and words in check.hint
    assert check.right.text == OF_R


def test_a_mistake_during_a_brief_pulse_is_found():
    claim = "(lambda_S - lambda_I)*(beta*(1 - u)*min(I, 0.3)*{} - incidence)/N"
    for pulse, correct in (("(1 + 2*(t > 10)*(t < 10.1))", True), ("1", False)):
        found = audited(model("pulse and corner"), adjoints={"S": claim.format(pulse)})
        assert found.passed is correct


@pytest.mark.parametrize(
    ("name", "claim", "words"),
    [
        ("quadratic", f"max(0, {CORE})", "upper bound top is missing"),
        ("quadratic", f"min(top, max(0.001, {CORE}))", "lower bound is wrong"),
        ("quadratic", f"min(0.8, max(0, {CORE}))", "equal only at the file's values"),
        ("quadratic", f"max(top, min(0, {CORE}))", "bounds are swapped"),
        ("quadratic", f"min(top, max(0, 2*{CORE}))", "lacks the factor 1/2"),
        ("quadratic", f"min(top, max(0, 1.00001*{CORE}))", "lacks the factor"),
        ("quadratic", "u", "not optimal"),
        ("quadratic", "top", "holds no costate"),
        ("maximised", f"min(top, max(0, {CORE}*exp(0.03*t)))", "The sign is flipped."),
        ("linear", "if(w + (lambda_S - lambda_I)*beta*S*I/N > 0, top, 0)", "the other bound"),
        ("concave", "if(w*(2 - top) < (lambda_I - lambda_S)*beta*S*R/N, top, 0)", "R for I"),
        (
            "cubic cost",
            "min(top, max(0, sqrt(max(0, (lambda_I - lambda_S)*gamma*S*I/(3*w*N)))))",
            "gamma for beta",
        ),
    ],
)
def test_a_wrong_law_gets_a_hint(name, claim, words):
    check = audited(model(name), controls={"u": claim}).controls["u"]
    assert check.correct is False and words in check.hint


def test_a_law_that_cannot_be_checked_does_not_pass():
    held = sir(controls={"u": {"range": [0, 1], "every": 10}})
    found = audited(held, controls={"u": f"min(1, max(0, {CORE}))"})
    assert (found.controls["u"].status, found.passed) == ("skipped", False)


@pytest.mark.parametrize(
    ("claim", "correct", "words"),
    [
        ("(1 - u)*beta/gamma", True, ""),
        ("beta*S/(gamma*N)", True, "with the controls at 0"),
        ("beta/(gamma + omega)", False, "omega in gamma + omega is extra"),
        ("sqrt(beta/gamma)", False, "square root"),
        ("2.5", False, "random values"),
    ],
)
def test_r0_is_checked_at_other_values_than_the_files(claim, correct, words):
    check = audited(sir(epidemic=EPIDEMIC), r0=claim).r0
    assert check.correct is correct and words in check.hint


@pytest.mark.parametrize(("sense", "sign"), [("minimize", 1), ("maximize", -1)])
@pytest.mark.parametrize(
    ("table", "claim", "excess"),
    [
        ("controls", {"u": "-sign*lambda_x"}, 1 / 12),  # u = t - 1
        ("adjoints", {"x": "sign"}, 1 / 3),  # u = (1 - t)/2
    ],
)
def test_the_cost_of_a_mistake_matches_its_closed_form(sense, sign, table, claim, excess):
    # The optimum of the integral of x + u^2, with x' = u, is -1/12, at u = (t - 1)/2.
    problem = ocp.Problem(
        time={"end": 1},
        parameters={"sign": sign},
        states={"x": 0},
        controls={"u": [-5, 5]},
        dynamics={"x": "u"},
        objective={sense: "integral(sign*(x + u^2))"},
        claims={table: claim},
    )
    cost = ocp.audit(problem).cost
    assert cost.optimum.objective == pytest.approx(-sign / 12)
    assert (cost.excess, cost.relative) == pytest.approx((excess, 12 * excess), rel=1e-5)


def test_a_sweep_that_fails_or_does_not_apply_is_said_to():
    blown = ocp.audit(claiming(sir(), adjoints={"S": "100*lambda_S^2 + 5"})).cost
    assert blown.status == "not converged" and math.isfinite(blown.optimum.objective)
    linear = ocp.audit(claiming(model("linear"), adjoints={"S": "0"})).cost
    assert linear.status == "not measured" and "linearly" in linear.summary


def test_an_audit_pickles_and_is_escaped_in_a_notebook():
    found = pickle.loads(pickle.dumps(audited(model("linear"), controls={"u": "top"})))
    assert "< 0" in repr(found) and "&lt; 0" in found._repr_html_()


@pytest.mark.parametrize(
    ("claims", "words"),
    [
        ({"adjoints": {"S": "lambda3"}}, 'lambda3 = "lambda_R"'),
        ({"adjoints": {"S": "λ_I"}}, 'λ_I = "lambda_I"'),
        ({"adjoints": {"S": "gama"}}, "gamma"),
        ({"adjoints": {"S": "a"}, "definitions": {"a": "b", "b": "a"}}, "circular"),
        ({"adjoints": {"S": "1"}, "definitions": {"I": "1"}}, "Rename it"),
        ({"r0": "beta/gamma"}, "Add an .epidemic. table"),
    ],
)
def test_a_claim_that_cannot_be_read_is_refused(claims, words):
    with pytest.raises(ocp.ModelError, match=words):
        audited(sir(), **claims)


def test_the_command_refuses_a_model_without_claims_and_a_negative_seed():
    result = run("audit", CASES / "lq_hager.toml")
    assert result.code == 2 and "[claims.adjoints]" in result.err
    assert run("audit", "education", "--seed", "-1").code == 2


def test_the_grouped_adjoints_pass_as_derive_printed_them():
    tables = {
        "time": {"end": 10},
        "groups": {"a": 2, "b": "a"},
        "parameters": {"C[a,b]": {"values": [[1, 2], [3, 4]]}},
        "states": {"S[a]": 0.9, "I[a]": 0.1},
        "controls": {"u": [0, 1]},
        "flows": {"S[a] -> I[a]": "(1 - u)*S[a]*sum(b, C[a,b]*I[b])/sum(b, S[b] + I[b])"},
        "objective": {"minimize": "integral(sum(a, I[a]) + u^2)"},
    }
    printed = ocp.derive(ocp.Problem(**tables)).to_dict()["adjoints"]
    assert "sum(c," in printed["I[a]"]  # an index that the model lacks
    claims = {"adjoints": {f"d(lambda_{x})/dt": rate for x, rate in printed.items()}}
    assert ocp.audit(ocp.Problem(**tables, claims=claims)).summary == "4 claims: 4 correct."
