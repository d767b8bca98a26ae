"""Yusuf and Benyah (2012), doi:10.1080/17513758.2011.628700"""

import numpy as np

import ocp
from reproductions.paper import Paper


def reproduce(paper: Paper) -> None:
    model = paper.model
    paper.figure("figure_1_flow", model)
    paper.stability(model.with_values(u1=0.01, u2=0.5), model)
    # Prevalence is 18.3% at the start whatever beta2 is, so the target is read as a lasting one.
    tied = model.with_values(beta1="beta2/5", end=600)
    target = {"t": [500, 550, 600], "prevalence": [0.183] * 3}
    fit = ocp.fit(tied, target, {"beta2": (0.3, 0.7)}, {"prevalence": "prevalence"}, starts=1)
    beta2, settled = fit["beta2"].value, ocp.simulate(tied)["prevalence"][-1]
    paper.claim(
        "beta2 = 0.55 gives the prevalence of 18.3%",
        f"with no control it settles at {settled:.1%}, and beta2 = {beta2:.3f} settles at 18.3%; "
        "the paper names no time, and the initial state has that prevalence for any beta2",
        abs(beta2 - 0.55) < 0.01,
    )

    late, early = paper.solve(model), paper.solve(model.scenario("early"))
    for number, one in ((2, late), (4, early)):
        paper.figure(f"figure_{number}", one, names=[["H", "P", "A", "T"]])
        paper.figure(f"figure_{number + 1}", one, names=[["S", "R"]])
    for number, name in enumerate(["prevalence", "incidence", "u1", "u2", "u3"], 6):
        runs = {"Late treatment": late, "Early treatment": early}
        paper.figure(f"figure_{number}", runs, names=name)
    for one, where, used, idle in ((late, "2 and 3", "u3", "u2"), (early, "4 and 5", "u2", "u3")):
        arc = one.arcs[used][0]
        paper.claim(
            f"Figures {where}: {used} = 0.5",
            f"it is {one[used][0]:.2f} until year {arc.end:.0f} of {one.end:.0f}",
            arc.kind == "upper" and arc.end > 0.75 * one.end,
            assumed=True,
        )
        paper.claim(
            f"Figures {where}: {idle} ≈ 0",
            f"its mean is {one.evaluate(f'integral({idle})') / one.end:.2f}, and it reaches "
            f"{one[idle].max():.2f}",
            one[idle].max() < 0.05,
            assumed=True,
        )
    a, b = (one.at(np.arange(1, 21)) for one in (early, late))
    paper.claim(
        "Figures 6 and 7: early treatment lowers prevalence and incidence faster",
        f"in year 10, prevalence is {a['prevalence'][9]:.1%} against {b['prevalence'][9]:.1%}, and "
        f"incidence {a['incidence'][9]:.3f} against {b['incidence'][9]:.3f} million a year",
        all((a[name] < b[name]).all() for name in ("prevalence", "incidence")),
        assumed=True,
    )
