"""Semegni et al. (2019)"""

import numpy as np

import ocp
from reproductions.paper import Paper, listed


def reproduce(paper: Paper) -> None:
    model = paper.model
    paper.figure("flow", model)
    paper.stability(model.with_values(c=0.6), model, assumed=True)
    printed = {"c": 3.57, "beta": 3.57, "mu": -0.04, "rho": -0.02, "sigma": -0.003}
    table = paper.indices("table_1", model, printed | {"eta1": 0.002, "q": -0.0007})
    paper.claim(
        "Table 1: the indices of R0 for c and beta are 3.57",
        f"{listed(table.found.iloc[:2], '.3f')}: R0 is proportional to both",
        np.allclose(table.found.iloc[:2], 3.57, atol=0.01),
    )
    endemic = {x: ocp.sensitivity(model.with_values(alpha=0.5), x) for x in model.states}
    rows = ("beta", "rho", "mu", "alpha", "eta1")
    table = paper.table("table_2", {x: {p: one[p] for p in rows} for x, one in endemic.items()})
    paper.claim(
        "Table 2: the indices of S, I1, I2, A for beta are −2.28, 1.86, 3.71, 6.19",
        f"{listed(table.loc['beta'], '.2f')} at alpha = 0.5; I2 and A are fixed multiples of I1 at "
        "equilibrium, so the three share one index",
        np.allclose(table.loc["beta"], [-2.28, 1.86, 3.71, 6.19], atol=0.01),
        assumed=True,
    )

    def scanned(figure: str, name: str, values: list[float]) -> list[ocp.Solution]:
        scan = ocp.scan(model, {name: values}, tol=paper.tol, workers=1)
        scan.to_csv(paper.folder / f"{figure}.csv")
        solutions = [paper.checked(row.solution) for row in scan.rows]
        paper.figure(figure, solutions, names="I1")
        return solutions

    by_q = scanned("figure_2", "q", [0, 0.5, 0.9])
    best, off, infected = by_q[1], ocp.simulate(model), ["I1", "I2", "A"]
    paper.figure("figure_1abc", {"Optimal": best, "No control": off}, names=[*infected, "alpha"])
    paper.figure("figure_1d", by_q[2], names=[infected])
    paper.claim(
        "Figure 1: the infected classes vanish, with education and without",
        f"I1 is {best['I1'][-1]:.2f} and {off['I1'][-1]:.2f} million in year 70: R0 is "
        f"{ocp.r0(model).r0:.2f}, and education does not change it",
        max(best["I1"][-1], off["I1"][-1]) < 0.01,
        assumed=True,
    )
    sooner, later = best.at(50), off.at(60)
    paper.claim(
        "Figure 1: with education the infected classes fall by year 50 as far as without by 60",
        f"I1, I2, A are {listed((sooner[x] for x in infected), '.3f')} against "
        f"{listed((later[x] for x in infected), '.3f')} million",
        all(sooner[x] <= later[x] for x in infected),
        assumed=True,
    )
    left = [1e6 * one.at(50)["I1"] for one in by_q]
    paper.claim(
        "Figure 2: I1 in year 50 is 85,000 at q = 0, 75,000 at 0.5, and near 0 at 0.9",
        "; ".join(f"{round(value, -2):,.0f}" for value in left) + ": withdrawal does little",
        np.allclose(left, [85_000, 75_000, 0], atol=10_000),
        assumed=True,
    )
    scans = scanned("figure_3a", "beta", [0.01, 0.02, 0.03]), scanned("figure_3b", "c", [1, 1.5, 2])
    by_beta, by_c = ([one.at(50)["I1"] for one in scan] for scan in scans)
    paper.claim(
        "Figure 3: more infection remains as beta or c rises",
        f"I1 in year 50 is {listed(by_beta, '.3f')} million at beta = 0.01, 0.02, 0.03, and "
        f"{listed(by_c, '.3f')} at c = 1, 1.5, 2",
        (np.diff([by_beta, by_c]) > 0).all(),
        assumed=True,
    )
