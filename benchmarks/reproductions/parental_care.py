"""Abiodun, Marcus, Okosun and Witbooi (2013)"""

import numpy as np

import ocp
from reproductions.paper import Paper, listed


def reproduce(paper: Paper) -> None:
    model = paper.model
    paper.figure("figure_1_flow", model)
    closed = model.with_values(rho=0)
    paper.stability(closed.with_values(u2=0.5), closed)
    kinds = [e.disease_free for e in ocp.equilibria(model.with_values(u1=1, u2=0.5))]
    paper.claim(
        "With infected immigrants there is one equilibrium, and it is endemic",
        f"{kinds.count(False)} endemic and {kinds.count(True)} disease-free, at u1 = 1, u2 = 0.5",
        kinds == [False],
        assumed=True,
    )
    printed = {"c1": 0.159, "c2": 0.045, "c3": 0.795, "beta1": 0.159, "beta2": 0.045}
    printed |= {"beta3": 0.795, "mu": -0.6696, "alpha": 0.159, "gamma": -0.1428, "sigma": -0.0286}
    table = paper.indices("table_1", model, printed)
    paper.claim(
        "Table 1: the indices of R0 for c1, c2, c3 are 0.159, 0.045, 0.795",
        f"{listed(table.found.iloc[:3], '.3f')} at the values that the paper simulates",
        np.allclose(table.found, table.printed, atol=0.002),
    )

    found = {}
    for reading, problem in (("", model), ("_screened", model.scenario("screened"))):
        off = ocp.simulate(problem)
        found[reading] = {name: paper.solve(problem.strategy(name)) for name in "ABC"}
        for number, (name, best) in enumerate(found[reading].items(), 2):
            runs = {f"Strategy {name}": best, "No control": off}
            paper.figure(f"figure_{number}{reading}", runs, names=["I", "H", "A", "controls"])
    as_printed, screened = found.values()
    off = ocp.simulate(model)
    paper.claim(
        "Figures 2 to 4: with no control, H falls to 300 or fewer by year 80",
        f"H is {off['H'][-1]:,.0f} then: R0 is {ocp.r0(model).r0:.2f}, so the infection stays",
        off["H"][-1] < 330,
    )
    peaks = [as_printed["C"][name].max() for name in "HA"]
    paper.claim(
        "Figure 4: with parental care, H peaks at 8,500 and A at about 1,200",
        f"{peaks[0]:,.0f} and {peaks[1]:,.0f}; 10% is allowed for reading a figure",
        np.allclose(peaks, [8500, 1200], rtol=0.1),
        assumed=True,
    )
    use = [runs["A"].evaluate("integral(u1)") / runs["A"].end for runs in (as_printed, screened)]
    paper.claim(
        "Screening is at its maximum almost throughout",
        f"its mean is {use[0]:.2f}: as printed, screening adds infectives",
        use[0] > 0.95,
    )
    paper.claim(
        "The same, if screening keeps infectives out (scenario `screened`)",
        f"its mean is {use[1]:.2f}",
        use[1] > 0.95,
        assumed=True,
    )
    a, b, c = (screened[name].objective for name in "ABC")
    paper.claim(
        "Both controls (A) do best, then parental care (C), then screening (B)",
        f"objectives {a:,.0f}, {c:,.0f} and {b:,.0f} in the scenario `screened`",
        a < c < b,
        assumed=True,
    )
