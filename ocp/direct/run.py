"""What the layers of one attempt share: the problem, the tolerance, the work and the scaling."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.collocation import Collocation
from ocp.direct.transcription.mesh import FIXED, Mesh
from ocp.direct.transcription.scheme import Scheme
from ocp.direct.transcription.shooting import Shooting
from ocp.numerics.cache import built_once
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import Bolza, StandardForm

SCHEMES: dict[str, type[Scheme]] = {"collocation": Collocation, "shooting": Shooting}
MAX_WORK = 150_000  # iterations times intervals: about a minute on a small model
APPROXIMATE = 1e-3  # the largest relative error of a policy that is given without meeting `tol`
# With such a policy in hand, the error must fall by this factor within this share of `MAX_WORK`, or
# within half as much work again as it took to get there.
_PROGRESS, _PATIENCE = 2.0, 0.25
_FOR_A_WORSE_ONE = 0.03  # of `MAX_WORK`
_LEAST_INTERVALS = 10  # an iteration on fewer costs no less


@dataclass
class Work:
    """Iterations times intervals. Work is counted, not timed, so every machine stops alike.

    `budget` is for a whole solve, and `limit` for the starts in hand. Unless it is `patient`, a
    search that has a usable answer goes on only for as long as the error keeps falling.
    """

    budget: float
    patient: bool = True
    used: float = 0.0
    iterations: int = 0

    def __post_init__(self) -> None:
        self.allow(np.inf)

    def allow(self, effort: float) -> None:
        """Give the next starts this share of `MAX_WORK`."""
        self._begun, self._least_error = self.used, APPROXIMATE
        self._limit = self._deadline = min(self.budget, self.used + effort * MAX_WORK)

    def add(self, iterate: Iterate) -> None:
        """Count a solve. The intervals that the problem itself calls for are left out."""
        self.iterations += iterate.iterations
        self.used += iterate.iterations * _counted(iterate.mesh)

    def reached(self, error: float) -> None:
        """Note the error of an iterate."""
        if not self.patient and error < self._least_error:
            more = max(_PATIENCE * MAX_WORK, (self.used - self._begun) / 2)
            self._least_error, self._deadline = (
                error / _PROGRESS,
                min(self._limit, self.used + more),
            )

    def fell_behind(self) -> None:
        """Note that the start in hand leads to a worse optimum, which is only named."""
        self._limit = min(self._limit, self._begun + _FOR_A_WORSE_ONE * MAX_WORK)
        self._deadline = min(self._deadline, self._limit)

    def iterations_left(self, mesh: Mesh) -> float:
        """How many more a solve on this mesh may take."""
        return max(self._deadline - self.used, 0.0) / _counted(mesh)

    @property
    def spent(self) -> bool:
        """Whether the starts in hand have none left."""
        return self.used > self._deadline


def _counted(mesh: Mesh) -> int:
    return max(int(np.sum(mesh.kinds != FIXED)), _LEAST_INTERVALS)


@dataclass(frozen=True)
class Method:
    """How the user wants the problem transcribed and solved."""

    name: str = "collocation"
    intervals: int | None = None  # of one even mesh, if the user asks for no refinement
    degree: int | None = None  # of the polynomials; by default the scheme's own
    ipopt: tuple[tuple[str, Any], ...] | None = None  # if given, IPOPT works alone, with these

    @property
    def for_guesses(self) -> Method:
        """Adaptive collocation, for a solve that only makes a guess."""
        return Method(ipopt=self.ipopt)

    def scheme(self, bolza: Bolza) -> Scheme:
        """The transcription of a standard form."""
        return _scheme(bolza, self.name, self.degree)


@built_once
def _scheme(bolza: Bolza, name: str, degree: int | None) -> Scheme:
    return SCHEMES[name](bolza, degree)


@dataclass
class Run:
    """One attempt from one guess.

    A `cautious` one keeps IPOPT close to the equations, and a `local` one close to the guess. A
    `hasty` one gives way to the next start if its first solve has gone astray.
    """

    form: StandardForm
    method: Method
    tol: float
    work: Work
    cautious: bool = False
    local: bool = False
    hasty: bool = False
    to_beat: float = np.inf  # the objective of the best optimum so far
    newton_failures_left: int = 3  # after these, all is left to IPOPT
    latest: Iterate | None = field(init=False, default=None)  # the last that converged
    sizes: Sizes = field(init=False)  # of that iterate
    error: float = field(init=False, default=0.0)  # the last estimate of the objective's error

    @property
    def scheme(self) -> Scheme:
        """The transcription."""
        return self.method.scheme(self.form.bolza)
