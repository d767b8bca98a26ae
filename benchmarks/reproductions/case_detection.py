"""Athithan and Ghosh (2018)"""

import numpy as np

import ocp
from reproductions.paper import Paper, listed


def reproduce(paper: Paper) -> None:
    model = paper.model
    paper.figure("figure_1_flow", model)
    below = model.scenario("table2").with_values(eta=0.5, nu=0.1, end=600)
    above = below.with_values(mu1=0.2)
    found = [ocp.r0(problem).r0 for problem in (below, above)]
    paper.claim(
        "R0 is 0.8956 at table 2, and 1.1478 with mu1 = 0.2",
        f"{found[0]:.4f} and {found[1]:.4f}",
        np.allclose(found, [0.8956, 1.1478], atol=5e-5, rtol=0),
    )
    paper.stability(below, above)
    for number, problem in ((2, below), (3, above)):
        paper.figure(f"figure_{number}", ocp.simulate(problem), names=["N", "I1", "I2"])
    starts = [(9000, 800, 200), (2000, 1500, 100), (6000, 100, 600), (1000, 100, 20)]
    paths = [ocp.simulate(above.with_values(S=s, I1=i, I2=a, end=1500)) for s, i, a in starts]
    paper.figure("figure_4", paths, phase=("N", "I1", "I2"))
    ends = [one["I1"][-1] for one in paths]
    paper.claim(
        "Figure 4: paths from several starts meet at the endemic equilibrium",
        f"four paths end at I1 = {listed(ends, '.1f')}",
        np.ptp(ends) < 1e-3 * min(ends),
        assumed=True,
    )

    pairs = [("eta", "nu", 0, 1, -1), ("psi1", "psi2", 1, 3, 1)]
    pairs += [("sigma1", "sigma2", 0.01, 0.5, 1), ("alpha1", "alpha2", 0.01, 0.5, 1)]
    for number, (a, b, low, high, sign) in enumerate(pairs, 5):
        values = np.linspace(low, high, 4 if paper.tiny else 31)
        grid = ocp.r0_grid(below, {a: values, b: values})
        paper.figure(f"figure_{number}", grid)
        signs = {*np.sign(np.diff(grid.r0, axis=0)).flat, *np.sign(np.diff(grid.r0, axis=1)).flat}
        paper.claim(
            f"Figure {number}: R0 {'rises' if sign > 0 else 'falls'} with {a} and {b}",
            f"from {grid.r0[0, 0]:.2f} to {grid.r0[-1, -1]:.2f} as both go from {low} to {high}, "
            "at the values of table 2",
            signs == {sign},
        )

    problems = [model, model.scenario("costly"), model.scenario("costliest")]
    optima = [paper.solve(problem) for problem in problems]
    paper.figure("figure_9", optima, names="eta")
    paper.figure("figure_10", optima, names="nu")
    for i, one in enumerate(optima):
        paper.figure(f"figure_{11 + i}", one, names=[["eta", "nu"]])
        paper.figure(f"figure_{14 + i}", one, names="costates")
    first = [one.arcs[u][0] for one in optima for u in model.controls]
    paper.claim(
        "Figures 9 to 13: both controls start at 1 and fall to 0 near the end",
        f"under the three weightings they leave 1 between t = {min(a.end for a in first):.0f} and "
        f"{max(a.end for a in first):.0f} of 100",
        all(arc.kind == "upper" and arc.end > 75 for arc in first)
        and all(one[u][-1] < 0.01 for one in optima for u in model.controls),
        assumed=True,
    )
    fixed = {f"Both at {v}": ocp.simulate(model, {"eta": v, "nu": v}) for v in (0.2, 0.5, 0.8, 1)}
    for number, name in enumerate(model.states, 17):
        paper.figure(f"figure_{number}", {"Optimal": optima[0], **fixed}, names=name)
    objectives = [one.objective for one in fixed.values()]
    paper.claim(
        "Figures 17 to 19: the optimal controls beat fixed ones",
        f"objective {optima[0].objective:,.0f}, against "
        f"{'; '.join(f'{v:,.0f}' for v in objectives)} with both at 0.2, 0.5, 0.8 and 1",
        optima[0].objective < min(objectives),
        assumed=True,
    )
