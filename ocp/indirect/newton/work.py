"""The work of a sweep, counted in operations so that no result depends on the machine's speed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ocp.indirect.newton.forward import Pass
from ocp.indirect.newton.functions import functions_of

_A_CALL = 2e4  # operations that take as long as a call from Python


class Work:
    """What is `left` of the allowance, and how many `sweeps` have been made."""

    def __init__(self, allowed: float) -> None:
        self.left, self.sweeps = allowed, 0

    @staticmethod
    def of_a_pass(swept: Pass) -> float:
        """A forward pass, in operations of CasADi. Each run is a call from Python."""
        step = functions_of(swept.grid.form.bolza).step
        return float(len(swept.x) * step.n_instructions() + _A_CALL * len(swept.runs))

    @staticmethod
    def of_a_sweep(swept: Pass) -> float:
        """With its derivatives. Products of matrices run at about a hundred times that pace."""
        f, steps, decisions = functions_of(swept.grid.form.bolza), len(swept.x), len(swept.z)
        size = f.states + 2 * f.controls + 3 * f.delays + len(f.acting)
        products = size * (decisions**2 / 3 + 100 * decisions + 20 * size**2 + 1000 * size)
        return float(10 * Work.of_a_pass(swept) + (steps * products + decisions**3) / 100)

    @contextmanager
    def keeping(self, reserve: float) -> Iterator[None]:
        """Set some of the work aside meanwhile."""
        self.left -= reserve
        try:
            yield
        finally:
            self.left += reserve

    def spend(self, swept: Pass) -> None:
        """Count a sweep."""
        self.left, self.sweeps = self.left - self.of_a_sweep(swept), self.sweeps + 1
