"""The ways in which an attempt can end without an optimum."""

from __future__ import annotations

from ocp.direct.adapting.estimate import Estimate
from ocp.direct.transcription.assembly import Iterate
from ocp.rewriting.trajectory import Trajectory


class Failure(Exception):
    """An attempt ended at `iterate`."""

    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate.status)
        self.iterate = iterate


class NotConverged(Failure):
    """IPOPT found no solution on one mesh."""

    def __str__(self) -> str:
        return f"IPOPT stopped: {self.iterate.status.replace('_', ' ').lower()}"


class MeshExhausted(Failure):
    """IPOPT converged, but finer meshes did not bring `estimate` within the tolerance."""

    def __init__(self, iterate: Iterate, estimate: Estimate) -> None:
        super().__init__(iterate)
        self.estimate = estimate

    def __str__(self) -> str:
        return f"the error stayed at {self.estimate.error:.1e}"


class NotMinimal(MeshExhausted):
    """The controls sit in a local minimum of H. `better` has those that minimise it, if any do."""

    def __init__(self, iterate: Iterate, estimate: Estimate, better: Trajectory | None) -> None:
        super().__init__(iterate, estimate)
        self.better = better

    def __str__(self) -> str:
        return "the controls do not minimise the Hamiltonian"


class Astray(Failure):
    """The optimiser gains from the error of the mesh, and a finer mesh only lets it gain more."""

    def __str__(self) -> str:
        return "the optimiser exploits the error of the mesh"


class Abnormal(Failure):
    """The multipliers of the final conditions grow without bound as the mesh is refined."""

    def __str__(self) -> str:
        return "the final conditions are only just within reach"


class Refuted(Failure):
    """In the formulas as typed, the objective or a constraint is out by this relative `error`."""

    def __init__(self, iterate: Iterate, error: float) -> None:
        super().__init__(iterate)
        self.error = error

    def __str__(self) -> str:
        return f"a simulation of the policy differs by {self.error:.1e}"
