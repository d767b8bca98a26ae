"""What the page for a decision computes besides the report's analysis: a plan and its forecast."""

from __future__ import annotations

from dataclasses import dataclass

from ocp.errors import Error
from ocp.planning.evidence import Evidence
from ocp.planning.forecasting import Forecast, forecast
from ocp.planning.hedged import Robust
from ocp.planning.hedging import robust
from ocp.present.report.analysis import Analysis, Settings, attempt
from ocp.solution.solution import Solution
from ocp.verification.verdict import Verification


@dataclass(frozen=True)
class Decision:
    """`policy` is the optimum at the estimates, or with a `chance` that of `hedged`.

    `check` is of that policy. `stale` names the columns that the model predicts unlike the fit.
    """

    policy: Solution | Error
    check: Verification | Error
    chance: float | None
    forecast: Forecast
    stale: tuple[str, ...]
    hedged: Robust | None


def decide(analysis: Analysis, evidence: Evidence, settings: Settings) -> Decision:
    """Raises `SolveError` only if nothing can be forecast."""
    policy, check, hedged = analysis.solution, analysis.check, None
    if settings.chance is not None:
        found = attempt(
            robust,
            evidence.problem,
            vary=evidence.joint,
            chance=settings.chance,
            method=settings.method,
            tol=settings.tol,
            seed=settings.seed,
        )
        if isinstance(found, Error):
            policy = check = found
        else:
            policy, check, hedged = found.verification.solution, found.verification, found
    assert settings.samples is not None
    followed = policy if isinstance(policy, Solution) else None
    # Another seed than that of the futures, so that the forecast tries the plan on fresh draws.
    ahead = forecast(evidence, followed, settings.samples, settings.seed + 1)
    return Decision(policy, check, settings.chance, ahead, tuple(evidence.stale_columns()), hedged)
