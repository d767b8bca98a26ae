"""Seeded policy questions of thirteen kinds, as the tables of model files.

Each limit lies between what no effort and what full effort give, so every question is feasible.
"""

from __future__ import annotations

import random
from collections.abc import Callable
from typing import Any

import numpy as np
from epidemics import epidemic
from judge import Judge

Tables = dict[str, Any]


class Draw(random.Random):
    """Numbers to three digits, as a person would type them."""

    def between(self, low: float, high: float) -> float:
        """Evenly in the logarithm."""
        return float(f"{low * (high / low) ** self.random():.3g}")

    def effort(self) -> str:
        """A linear or a quadratic cost."""
        return self.choice(["u", "u^2"])


def _seir(draw: Draw, ends: tuple[int, ...] = (160, 240, 360)) -> Tables:
    gamma, seeded, latent = draw.between(0.08, 0.3), draw.between(1e-5, 3e-3), draw.random() < 0.6
    rates = {"beta": float(f"{gamma * draw.between(1.6, 3.8):.3g}"), "gamma": gamma}
    rates |= {"sigma": draw.between(0.15, 0.5)}
    dynamics = {"S": "-new", "E": "new - sigma*E", "I": "sigma*E - gamma*I"}
    dynamics = dynamics if latent else {"S": "-new", "I": "new - gamma*I"}
    return {
        "time": {"end": draw.choice(ends)},
        "parameters": rates,
        "states": {name: seeded for name in dynamics} | {"S": 1 - seeded * (1 + latent)},
        "controls": {"u": [0, draw.choice([0.6, 0.75, 0.9])]},
        "definitions": {"new": "(1 - u)*beta*S*I"},
        "dynamics": dynamics,
        "constraints": {},
    }


def _with_state(tables: Tables, name: str, rate: str, initial: float = 0.0) -> None:
    tables["states"][name], tables["dynamics"][name] = initial, rate


def _total(tables: Tables, formula: str, share: float) -> float:
    """A total under controls that are held at a share of their ranges."""
    judge = Judge(tables | {"objective": {"minimize": formula}, "constraints": {}})
    u = judge.lower + share * (judge.upper - judge.lower)
    return judge.simulate(np.array([0, judge.ends[1]]), lambda t: np.outer(u, np.ones(len(t))))[0]


def _cap(draw: Draw, tables: Tables, state: str) -> str:
    least, unchecked = (_total(tables, f"peak({state})", share) for share in (1, 0))
    least, unchecked = min(least, unchecked), max(unchecked, 1.1 * least)
    return f"{least + draw.uniform(0.15, 0.7) * (unchecked - least):.4g}"


def _hospital(draw: Draw, tables: Tables) -> None:
    _with_state(tables, "H", f"{draw.between(0.03, 0.08)}*gamma*I - {draw.between(0.06, 0.12)}*H")


def two_caps(draw: Draw) -> Tables:
    """Limits on beds and on intensive care."""
    tables = _seir(draw)
    _hospital(draw, tables)
    _with_state(tables, "C", f"{draw.between(0.008, 0.03)}*H - {draw.between(0.05, 0.1)}*C")
    tables["constraints"] = {x.lower(): f"{x} <= {_cap(draw, tables, x)}" for x in "HC"}
    return tables | {"objective": {"minimize": f"integral(u^2 + {draw.between(0.3, 10)}*new)"}}


def _with_budget(draw: Draw, objective: dict[str, str]) -> Tables:
    tables, effort = _seir(draw), f"integral({draw.effort()})"
    budget = _total(tables, effort, 1) * draw.between(0.03, 0.3)
    return tables | {"objective": objective, "constraints": {"budget": f"{effort} <= {budget:.4g}"}}


def final_size(draw: Draw) -> Tables:
    """The fewest infections, or the most who escape, for a budget."""
    return _with_budget(
        draw, draw.choice([{"minimize": "integral(new)"}, {"maximize": "final(S)"}])
    )


def peak(draw: Draw) -> Tables:
    """The lowest peak for a budget."""
    return _with_budget(draw, {"minimize": "peak(I)"})


def herd(draw: Draw) -> Tables:
    """The least effort that keeps a cap and ends with immunity. A constant policy shows the way."""
    tables, share = _seir(draw, (240, 360)), draw.uniform(0.15, 0.4)
    limits = {"cap": ("I", "peak(I)", 1.05), "immunity": ("final(S)", "final(S)", 1.02)}
    limits |= {"over": ("final(I)", "final(I)", 2)}
    for name, (left, total, room) in limits.items():
        limit = max(room * _total(tables, total, share), 1e-5)
        tables["constraints"][name] = f"{left} <= {limit:.4g}"
    return tables | {"objective": {"minimize": f"integral({draw.effort()})"}}


def overflow(draw: Draw) -> Tables:
    """Patients beyond the beds cost more."""
    tables = _seir(draw)
    _hospital(draw, tables)
    cost = f"{draw.between(100, 500)}*H + {draw.between(1e3, 1e4)}"
    cost += f"*max(H - {_cap(draw, tables, 'H')}, 0)"
    return tables | {"objective": {"minimize": f"integral({cost} + {draw.effort()})"}}


def tracing(draw: Draw) -> Tables:
    """Cases are traced up to a capacity."""
    tables = _seir(draw)
    tables["dynamics"]["I"] += f" - {draw.between(0.05, 0.3)}*min(I, {draw.between(3e-4, 5e-3)})"
    cost = f"{draw.between(10, 100)}*new + {draw.effort()}"
    return tables | {"objective": {"minimize": f"integral({cost})"}}


def variant(draw: Draw) -> Tables:
    """A more infectious strain arrives on day 120, and there is a vaccine."""
    tables, most = _seir(draw, (400,)), draw.between(0.002, 0.01)
    contact = f"(1 - u)*{draw.between(1.2, 1.8)}*beta*S"
    tables["controls"]["v"], tables["definitions"]["begun"] = [0, most], "if(t < 120, 0, 1)"
    tables["dynamics"]["S"] += f" - begun*{contact}*J - v*S"
    _with_state(tables, "J", f"begun*({contact} - gamma)*J", draw.between(1e-6, 1e-4))
    cost = (
        f"{draw.between(10, 100)}*(I + 2*J) + {draw.effort()} + {draw.between(0.05, 0.5)}*v/{most}"
    )
    return tables | {"objective": {"minimize": f"integral({cost})"}}


def waves(draw: Draw) -> Tables:
    """Seasons, imported cases and waning immunity, over years."""
    tables = _seir(draw, (720, 1080))
    season = f"(1 + {draw.between(0.08, 0.3)}*cos(6.2831853*t/365))"
    tables["definitions"]["new"] = f"{season}*(1 - u)*beta*S*I + 1e-7*S"
    tables["dynamics"]["S"] += (
        f" + {draw.between(0.002, 0.008)}*(1 - {' - '.join(tables['states'])})"
    )
    tables["constraints"] = {"cap": f"I <= {_cap(draw, tables, 'I')}"}
    return tables | {"objective": {"minimize": f"integral({draw.between(3, 40)}*I + u^2)"}}


def discounted(draw: Draw) -> Tables:
    """Prevention and treatment of a chronic infection, in years."""
    costs = f"{draw.between(1, 5)}*I + {draw.between(0.2, 1)}*T + {draw.between(0.5, 2)}*w*I"
    costs += f" + {draw.between(0.03, 0.5)}*{draw.effort()}"
    return {
        "time": {"end": draw.choice([40, 60, 80])},
        "parameters": {"beta": draw.between(0.3, 1.3), "mu": draw.between(0.015, 0.03)},
        "states": {"S": 0.85, "I": 0.1, "T": 0.05},
        "controls": {"u": [0, 0.7], "w": [0, draw.between(0.2, 0.8)]},
        "definitions": {"new": "(1 - u)*beta*S*(I + 0.1*T)/(S + I + T)"},
        "dynamics": {
            "S": "mu - new - mu*S",
            "I": "new - (mu + 0.12 + w)*I",
            "T": "(w + 0.02)*I - (mu + 0.03)*T",
        },
        "objective": {"minimize": f"integral(exp(-0.03*t)*({costs}))"},
    }


def supply(draw: Draw) -> Tables:
    """Three ages share the doses of each day."""
    base, seeded = _seir(draw), draw.between(1e-5, 1e-3)
    contacts = draw.between(1.2, 1.6), 1, draw.between(0.4, 0.7)
    deaths = draw.between(3e-4, 1e-3), draw.between(3e-3, 1e-2), draw.between(0.03, 0.1)
    tables = base | {"states": {}, "dynamics": {}, "controls": {f"v{a}": [0, 0.05] for a in "123"}}
    for a, size, contact in zip("123", (0.3, 0.5, 0.2), contacts, strict=True):
        _with_state(tables, f"S{a}", f"-{contact}*force*S{a} - v{a}*S{a}", size * (1 - seeded))
        _with_state(tables, f"I{a}", f"{contact}*force*S{a} - gamma*I{a}", size * seeded)

    def weighted(weights: tuple[float, ...]) -> str:
        return " + ".join(f"{weight}*I{a}" for a, weight in zip("123", weights, strict=True))

    return tables | {
        "definitions": {"force": f"beta*({weighted(contacts)})"},
        "objective": {"minimize": f"integral(1000*gamma*({weighted(deaths)}))"},
        "constraints": {"doses": f"v1*S1 + v2*S2 + v3*S3 <= {draw.between(0.002, 0.008)}"},
    }


def elimination(draw: Draw) -> Tables:
    """The cheapest way to an end of the outbreak, at a free time."""
    tables = _seir(draw) | {"time": {"end": [10, 480]}, "controls": {"u": [0, 0.9]}}
    infected = " + ".join(name for name in tables["states"] if name != "S")
    tables["constraints"] = {"gone": f"final({infected}) <= 1e-06"}
    cost = f"{draw.between(0.05, 0.5)} + {draw.effort()} + {draw.between(3, 40)}*new"
    return tables | {"objective": {"minimize": f"integral({cost})"}}


def ramp(draw: Draw) -> Tables:
    """Distancing changes slowly, and people tire of it."""
    tables, speed = _seir(draw), draw.between(0.01, 0.05)
    most = tables["controls"]["u"][1]
    tables["definitions"]["new"] = "(1 - u*(1 - 0.5*F))*beta*S*I"
    _with_state(tables, "u", "r")
    _with_state(tables, "F", f"{draw.between(0.005, 0.02)}*(u - F)")
    cost = f"{draw.between(50, 500)}*I^2 + {draw.between(3, 30)}*new + {draw.effort()}"
    return tables | {
        "controls": {"r": [-speed, speed]},
        "objective": {"minimize": f"integral({cost})"},
        "constraints": {"most": f"u <= {most}", "least": "-u <= 0"},
    }


def mixed(draw: Draw) -> Tables:
    """Up to three controls, with any of births, waning, seasons, saturation and a cap."""
    return epidemic(draw.randrange(10**9)).tables()


KINDS: tuple[Callable[[Draw], Tables], ...] = (
    *(two_caps, final_size, herd, peak, overflow, tracing, variant, waves),
    *(discounted, supply, elimination, ramp, mixed),
)


def question(seed: int) -> Tables:
    """The question of a seed. The kinds come in turn."""
    return KINDS[seed % len(KINDS)](Draw(seed))


def kind(seed: int) -> str:
    """Its kind."""
    return KINDS[seed % len(KINDS)].__name__
