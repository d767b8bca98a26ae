"""What the five reproductions share: writing files, judging claims, and the common claims."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import ocp

REPRODUCED, ASSUMED, NOT = "reproduced", "reproduced with assumed values", "not reproduced"
GLOBAL = {
    "no counterexample": "no sampled state breaks a sufficient condition: evidence, not a proof",
    "undecided": "undecided: the Lyapunov and comparison conditions fail at some states",
    "not globally stable": "a solution that does not tend to it",
    "unstable": "it is unstable",
}


class Paper:
    """Collects the files and the claims of one paper."""

    def __init__(self, name: str, out: Path, tiny: bool) -> None:
        self.name, self.model, self.folder, self.tiny = name, ocp.load(name), out / name, tiny
        self.tol = 1e-4 if tiny else 1e-6
        self.claims: list[tuple[str, str, str, str]] = []
        self.verdicts: list[str] = []
        self.folder.mkdir(parents=True, exist_ok=True)

    def solve(self, problem: ocp.Problem) -> ocp.Solution:
        return self.checked(ocp.solve(problem, tol=self.tol))

    def checked(self, solution: ocp.Solution) -> ocp.Solution:
        if not (self.tiny and self.verdicts):
            self.verdicts.append(ocp.verify(solution).verdict)
        return solution

    def figure(self, name: str, result: Any, **options: Any) -> None:
        figure = ocp.plot(result, **options)
        if not self.tiny or "flow" in name:  # rendering is most of the time
            figure.savefig(self.folder / f"{name}.png", dpi=200)

    def table(self, name: str, columns: Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
        frame = pd.DataFrame({key: dict(column) for key, column in columns.items()})
        frame.to_csv(self.folder / f"{name}.csv", index_label="name")
        return frame

    def claim(self, stated: str, found: str, holds: Any, assumed: bool = False) -> None:
        """`assumed` says that what was found rests on values which the paper does not give."""
        outcome = (ASSUMED if assumed else REPRODUCED) if holds else NOT
        found += " (with assumed values)" * (assumed and not holds)
        self.claims.append((self.name, stated, found, outcome))

    def audit(self) -> None:
        """The claims on the printed R0, adjoint equations and control laws."""
        audit = ocp.audit(self.model, cost=not self.tiny)
        (self.folder / "audit.txt").write_text(f"{audit!r}\n", encoding="utf-8")
        (self.folder / "system.tex").write_text(ocp.derive(self.model).latex, encoding="utf-8")
        if audit.r0 is not None:
            found = "the same as" if audit.r0.correct else "not"
            self.claim("The formula for R0", f"{found} the next-generation one", audit.r0.correct)
        for what, parts in (
            ("adjoint equations", audit.adjoints),
            ("control laws", audit.controls),
        ):
            wrong = ", ".join(name for name, part in parts.items() if not part.correct)
            found = f"not what the model gives for {wrong}" if wrong else "what the model gives"
            self.claim(f"The {what}, as printed", found, not wrong)

    def indices(self, name: str, problem: ocp.Problem, printed: dict[str, float]) -> pd.DataFrame:
        """The indices of R0 beside the printed ones."""
        ours = ocp.sensitivity(problem)
        self.figure(name, ours)
        return self.table(name, {"printed": printed, "found": {p: ours[p] for p in printed}})

    def stability(self, below: ocp.Problem, above: ocp.Problem, assumed: bool = False) -> None:
        """The claims on the equilibria, for one problem with R0 < 1 and one with R0 > 1."""
        words, kinds = [], []
        for side, problem in (("below", below), ("above", above)):
            found = ocp.equilibria(problem)
            self.table(f"equilibria_{side}_1", {str(i): e.states for i, e in enumerate(found, 1)})
            kinds.append(sorted((not e.disease_free, bool(e.stable)) for e in found))
            listed = " and ".join(
                f"{'a stable' if stable else 'an unstable'} "
                + ("endemic" if endemic else "disease-free")
                for endemic, stable in kinds[-1]
            )
            words.append(f"{listed} one at R0 = {ocp.r0(problem).r0:.2f}")
        self.claim(
            "The disease-free equilibrium is stable below R0 = 1; above, an endemic one is",
            "; ".join(words),
            kinds == [[(False, True)], [(False, False), (True, True)]],
            assumed,
        )
        proof = ocp.global_stability(below)
        (self.folder / "global_stability.txt").write_text(f"{proof!r}\n", encoding="utf-8")
        self.claim(
            "Below R0 = 1 the disease-free equilibrium is globally stable",
            GLOBAL[proof.verdict],
            proof.verdict == "no counterexample",
            assumed,
        )


def listed(values: Any, spec: str) -> str:
    return ", ".join(format(value, spec) for value in values)
