"""Models of our own for derive and audit, and ways to claim things about them."""

import re
from functools import cache

from support import CASES, case, paper

import ocp

PAPERS = ("parental_care", "careful_careless", "south_africa", "education", "case_detection")
SIR = {
    "time": {"end": 40},
    "parameters": {"beta": 0.5, "gamma": 0.2, "omega": 0, "w": 0.5, "top": 0.8},
    "states": {"S": 0.95, "I": 0.05, "R": 0},
    "controls": {"u": [0, "top"]},
    "definitions": {"N": "S + I + R", "incidence": "(1 - u)*beta*S*I/N"},
    "dynamics": {
        "S": "omega*R - incidence",
        "I": "incidence - gamma*I",
        "R": "gamma*I - omega*R",
    },
    "objective": {"minimize": "integral(I + w*u^2)"},
}


def sir(**tables):
    """SIR with waning immunity and distancing, with some tables replaced."""
    return ocp.Problem(**{**SIR, **tables})


def _cost(text):
    return {"minimize": f"integral(I + {text})"}


# Each has a control law of another kind.
OWN = {
    "quadratic": {},
    "cubic cost": {"objective": _cost("w*u^3")},
    "exponential cost": {"objective": _cost("w*exp(2*u)")},
    "barrier cost": {"objective": _cost("w*u/(1 - u)")},
    "entropy cost": {"objective": _cost("w*(1 + u)*log(1 + u)")},
    "diminishing returns": {
        "definitions": {"N": "S + I + R", "incidence": "exp(-3*u)*beta*S*I/N"},
        "objective": _cost("w*u"),
    },
    "implicit": {"definitions": {"N": "S + I + R", "incidence": "exp(-3*u)*beta*S*I/N"}},
    "linear": {"objective": _cost("w*u")},
    "concave": {"objective": _cost("w*u*(2 - u)")},
    "maximised": {"objective": {"maximize": "integral(exp(-0.03*t)*(S - w*u^2)) + final(S)^2"}},
    "open range": {"controls": {"u": [0, "inf"]}},
    "both curvatures": {"definitions": {"N": "S + I + R", "incidence": "(1 - u)^2*beta*S*I/N"}},
    "coupled": {
        "controls": {"u": [0, "top"], "v": [0, 1]},
        "definitions": {"N": "S + I + R", "incidence": "(1 - u)*(1 - v)*beta*S*I/N"},
        "objective": _cost("w*u^2 + v^2"),
    },
    "pulse and corner": {
        "definitions": {
            "N": "S + I + R",
            "incidence": "(1 - u)*beta*S*min(I, 0.3)/N*if(t > 10, if(t < 10.1, 3, 1), 1)",
        }
    },
    "constrained": {"constraints": {"beds": "I <= 0.2", "budget": "integral(u*S) <= 3"}},
    "free": {"time": {"end": [10, 50]}, "objective": {"minimize": "peak(I) + integral(u^2)^2"}},
}


@cache
def model(name):
    """One of `OWN`, a paper, or a case."""
    if name in OWN:
        return sir(**OWN[name])
    return case(name) if (CASES / f"{name}.toml").exists() else paper(name)


@cache
def derived(name):
    return ocp.derive(model(name))


def claiming(problem, **claims):
    """The problem with these claims in place of its own."""
    return ocp.Problem(**{**problem.tables.to_data(), "claims": claims})


def audited(problem, **claims):
    return ocp.audit(claiming(problem, **claims), cost=False)


def mutants(text, names):
    """Every formula that differs from `text` in one sign, one symbol or one dropped term."""
    for match in re.finditer(r" [+-] ", text):
        start, end = match.span()
        yield text[:start] + (" + " if match[0] == " - " else " - ") + text[end:]
        yield text[:start] + text[_end_of_term(text, end) :]
    for match in re.finditer(r"(?<![\w.])[^\W\d]\w*+(?!\()", text):
        others = [name for name in names if name != match[0]]
        yield text[: match.start()] + others[match.start() % len(others)] + text[match.end() :]


def _end_of_term(text, position):
    depth = 0
    for i in range(position, len(text)):
        depth += (text[i] == "(") - (text[i] == ")")
        if depth < 0 or (depth == 0 and re.match(r",| [-+<>]", text[i:])):
            return i
    return len(text)
