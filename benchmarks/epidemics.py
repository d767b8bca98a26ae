"""Seeded epidemic control problems, each stated twice: as a model file, and in plain Python.

The second statement uses nothing of `ocp`, so it can judge the answers to the first.
"""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.integrate import odeint

ADMITTED, DISCHARGE = 0.03, 0.1  # the share of cases that go to hospital, and their rate of leaving
SATURATION, CAUTION = 5, 8  # how fast the two kinds of saturating incidence level off
YEARLY = 2 * math.pi / 365
LOOKS_PER_DAY = 8  # a smooth peak is then missed by less than about 1e-4 of its height

Policy = Callable[[float], Sequence[float]]  # the controls at a time, in the order of `levers`


@dataclass(frozen=True)
class Lever:
    """A control: u is distancing, v vaccination and w treatment. Its cost is a power of its use."""

    name: str
    most: float
    weight: float
    power: int


@dataclass(frozen=True)
class Epidemic:
    """An SIR model with optional parts. A rate of 0 leaves its part out. Time is in days."""

    end: int
    people: float
    seeded: float  # the share that is infectious at the start
    beta: float
    gamma: float
    sigma: float
    mu: float
    omega: float
    season: float
    incidence: str  # "mass action", "saturating" or "cautious"
    hospital: bool
    burden: str  # "prevalence", "cases" or "squared"
    levers: tuple[Lever, ...]
    cap: float | None = None  # on H where there is a hospital, and else on I

    def tables(self) -> dict[str, Any]:
        """The tables of the model file."""
        used = {lever.name for lever in self.levers}
        u, v, w = (name if name in used else "0" for name in "uvw")
        new = f"(1 + {self.season}*cos({YEARLY}*t))*" if self.season else ""
        new += (
            f"(1 - {u})*beta*S*I/"
            + {
                "mass action": "N",
                "saturating": f"(N + {SATURATION}*I)",
                "cautious": f"N*exp(-{CAUTION}*I/N)",
            }[self.incidence]
        )
        dynamics = {
            "S": f"mu*N - new - {v}*S + omega*R - mu*S",
            "E": "new - (sigma + mu)*E",
            "I": f"{'sigma*E' if self.sigma else 'new'} - (gamma + mu + {w})*I",
            "R": f"(gamma + {w})*I + {v}*S - (omega + mu)*R",
            "H": f"{ADMITTED}*gamma*I - {DISCHARGE}*H",
        }
        absent = {"E": not self.sigma, "H": not self.hospital}
        dynamics = {name: rate for name, rate in dynamics.items() if not absent.get(name)}
        start = {"S": self.people * (1 - self.seeded), "I": self.people * self.seeded}
        costs = [{"prevalence": "I/N", "cases": "10*new/N", "squared": "100*(I/N)^2"}[self.burden]]
        costs += [f"{c.weight}*({c.name}/{c.most})" + "^2" * (c.power == 2) for c in self.levers]
        rates = {name: getattr(self, name) for name in ("beta", "gamma", "sigma", "mu", "omega")}
        capped = "H" if self.hospital else "I"
        return {
            "time": {"end": self.end},
            "parameters": {"N": self.people, **rates},
            "states": {name: start.get(name, 0) for name in dynamics},
            "controls": {lever.name: [0, lever.most] for lever in self.levers},
            "definitions": {"new": new},
            "dynamics": dynamics,
            "objective": {"minimize": f"integral({' + '.join(costs)})"},
            "constraints": {"cap": f"{capped} <= {self.cap}"} if self.cap else {},
        }

    def _rates(self, y: np.ndarray, t: float, policy: Policy) -> list[float]:
        """In shares of the population: log S, log I, E/I, R, H and the cost so far.

        E starts at 0 and so has no logarithm, but it dives with I, and their ratio stays moderate.
        """
        log_s, log_i, latent, recovered, beds, _ = y.tolist()
        s, i = math.exp(log_s), math.exp(log_i)
        use = {"u": 0.0, "v": 0.0, "w": 0.0}
        cost = 0.0
        for lever, value in zip(self.levers, policy(t), strict=True):
            use[lever.name] = value
            cost += lever.weight * (value / lever.most) ** lever.power
        contact = self.beta * (1 - use["u"]) * (1 + self.season * math.cos(YEARLY * t))
        if self.incidence == "saturating":
            contact /= 1 + SATURATION * i
        elif self.incidence == "cautious":
            contact *= math.exp(-CAUTION * i)
        onset = self.sigma * latent if self.sigma else contact * s
        growth = onset - self.gamma - self.mu - use["w"]
        burdens = {"prevalence": i, "cases": 10 * contact * s * i, "squared": 100 * i * i}
        return [
            (self.mu + self.omega * recovered) / s - contact * i - use["v"] - self.mu,
            growth,
            contact * s - (self.sigma + self.mu + growth) * latent if self.sigma else 0.0,
            (self.gamma + use["w"]) * i + use["v"] * s - (self.omega + self.mu) * recovered,
            ADMITTED * self.gamma * i - DISCHARGE * beds,
            cost + burdens[self.burden],
        ]

    def run(self, pieces: Iterable[tuple[float, float, Policy]]) -> tuple[float, float]:
        """The cost and the capped state's peak, under a policy that is smooth on each piece."""
        y = np.array([math.log(1 - self.seeded), math.log(self.seeded), 0, 0, 0, 0])
        peak = 0.0
        for start, end, policy in pieces:
            times = np.linspace(start, end, 2 + int(LOOKS_PER_DAY * (end - start)))
            path = odeint(self._rates, y, times, (policy,), rtol=1e-11, atol=1e-13, mxstep=10_000)
            y = path[-1]
            peak = max(peak, path[:, 4].max() if self.hospital else math.exp(path[:, 1].max()))
        return float(y[-1]), self.people * float(peak)

    def run_constant(self, shares: Sequence[float]) -> tuple[float, float]:
        """The same, with each control held at a share of its range."""
        values = [share * lever.most for share, lever in zip(shares, self.levers, strict=True)]
        return self.run([(0.0, self.end, lambda t: values)])

    def best_constant(self) -> float:
        """The least cost on a grid of constant policies, among those that keep the cap."""
        levels = np.linspace(0, 1, {1: 17, 2: 5, 3: 3}[len(self.levers)]).tolist()
        runs = map(self.run_constant, itertools.product(levels, repeat=len(self.levers)))
        return min(cost for cost, peak in runs if self.cap is None or peak <= self.cap)


def epidemic(seed: int) -> Epidemic:
    """The epidemic of a seed. Full use of every control keeps its cap."""
    rng = random.Random(seed)

    def rounded(value: float) -> float:
        return float(f"{value:.3g}")

    def between(low: float, high: float) -> float:
        return rounded(low * (high / low) ** rng.random())

    def sometimes(chance: float, value: float) -> float:
        return value if rng.random() < chance else 0.0

    ranges = {"u": rng.choice([0.3, 0.5, 0.7, 0.9])}
    ranges |= {"v": between(0.002, 0.03), "w": between(0.03, 0.3)}
    names = rng.choice(["u", "u", "u", "uv", "uv", "uw", "uw", "uvw", "v", "w", "vw"])
    power = rng.choice([1, 2, 2, None])  # None: each control has its own
    gamma = between(0.07, 0.5)
    drawn = Epidemic(
        end=rng.choice([60, 120, 200, 365, 365, 730, 730, 1095]),
        people=rng.choice([1, 1, 1, 1e4, 1e6, 6e7]),
        seeded=between(1e-6, 1e-2),
        beta=rounded(gamma * between(1.2, 5)),
        gamma=gamma,
        sigma=sometimes(0.5, between(0.1, 0.6)),
        mu=sometimes(0.4, 4e-5),
        omega=sometimes(0.35, between(1 / 730, 1 / 60)),
        season=sometimes(0.3, rng.choice([0.1, 0.3])),
        incidence=rng.choice(["mass action"] * 3 + ["saturating", "cautious"]),
        hospital=rng.random() < 0.4,
        burden=rng.choice(["prevalence", "prevalence", "cases", "cases", "squared"]),
        levers=tuple(
            Lever(name, ranges[name], between(0.002, 0.3), power or rng.choice([1, 2]))
            for name in names
        ),
    )
    if rng.random() < 0.6:
        return drawn
    least, unchecked = (drawn.run_constant([share] * len(names))[1] for share in (1, 0))
    if unchecked < 1.2 * least:  # the controls hardly lower the peak, so no cap fits between
        return drawn
    return replace(drawn, cap=rounded(least + rng.uniform(0.1, 0.7) * (unchecked - least)))
