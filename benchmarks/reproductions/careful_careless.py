"""Seidu, Makinde and Bornaa (2021), doi:10.28924/APJM/8-15"""

import numpy as np

import ocp
from reproductions.paper import Paper, listed


def reproduce(paper: Paper) -> None:
    model, closed = paper.model, paper.model.scenario("closed")
    paper.figure("flow", model)
    full, half = (ocp.r0(model.with_values(u1=u1)).r0 for u1 in (0, 0.5))
    paper.claim(
        "R0, as printed, does not depend on condom use u1",
        f"it has the factor 1 − u1: {full:.3f} at u1 = 0 and {half:.3f} at 0.5",
        np.isclose(full, half),
    )
    printed = {"c": 1, "beta": 1, "delta": -0.691, "mu": -0.158, "p2": 0.143, "psi": -0.14}
    printed |= {"p3": 0.021, "m1": 0.011, "b_s": -0.011, "p1": 0.005, "eta": -0.004, "b_i": -0.001}
    table = paper.indices("table_2", model.with_values(u2=1), printed)
    gap = (table.found - table.printed).abs().max()
    paper.claim("Table 2: twelve indices of R0", f"within {gap:.4f} at u2 = 1", gap < 0.0015, True)
    paper.stability(closed.with_values(u1=0.8), closed, assumed=True)
    levels = (0, 0.8) if paper.tiny else (0, 0.2, 0.4, 0.6, 0.8, 0.95)
    points = [ocp.equilibria(model.with_values(u1=u1)) for u1 in levels]
    counts = {str(u1): len(found) for u1, found in zip(levels, points, strict=True)}
    paper.table("table_3", {"equilibria, by u1": counts})
    paper.claim(
        "Table 3: with infected immigrants, all equilibria are endemic, and there are up to three",
        f"at most {max(counts.values())} at u1 = {listed(levels, 'g')}",
        all(0 < len(found) <= 3 and not any(e.disease_free for e in found) for found in points),
        assumed=True,
    )
    branches = ocp.bifurcation(closed, "beta")
    paper.figure("bifurcation", branches)
    paper.claim(
        "Theorem 4.1: there is an unstable endemic equilibrium when R0 ≤ 1",
        f"the bifurcation at beta = {branches.threshold:.4f} is {branches.direction}",
        branches.direction == "backward",
        assumed=True,
    )

    ours = ocp.compare(model, burden="integral(I1 + I2)", tol=paper.tol, workers=1)
    ours.to_csv(paper.folder / "table_4_found.csv")
    paper.figure("table_4_found", ours)
    best = {name: paper.checked(ours.solutions[name]) for name in "ABCD"}
    runs = {"Strategy A": best["A"], "No control": ours.solutions["no control"]}
    paper.figure("figure_1", runs)
    costs, effects = [10.2192, 80.0799, 89.8153, 90.0599], [498479, 498761, -3233613, 498752]
    found = [ours[name].cost for name in "ABCD"]
    paper.claim(
        "Table 4: A, B, C, D cost 10.2, 80.1, 89.8, 90.1",
        f"{listed(found, '.0f')}: the weights, the horizon and the initial state are not given",
        np.allclose(found, costs, rtol=0.01),
        assumed=True,
    )
    paper.claim(
        "Strategy A is cost-effective, and C is not",
        f"A is on the {ours['A'].status} and C is {ours['C'].status}",
        ours["A"].status == "frontier" != ours["C"].status,
        assumed=True,
    )
    names = ["Uncontrolled", *"ABCD"]
    theirs = ocp.icer({"strategy": names, "cost": [0, *costs], "effect": [0, *effects]})
    theirs.to_csv(paper.folder / "table_4_printed.csv")
    paper.figure("table_4_printed", theirs)
    ratios = [theirs[name].icer for name in "AB"]
    paper.claim(
        "From table 4, the ICERs of A and B are 2.0501e-05 and 0.2477",
        f"{ratios[0]:.4e} and {ratios[1]:.4f}",
        np.allclose(ratios, [2.0501e-5, 0.2477], rtol=3e-4),
    )
    paper.claim(
        "From table 4, B is dominated by A",
        f"B is on the {theirs['B'].status}: it costs more than A, but averts more",
        theirs["B"].status != "frontier",
    )
