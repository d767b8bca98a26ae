from ocp.errors import SolveError


def explain(problem, method, tol, failures):
    return SolveError(
        str(
            [
                (f.iterate.status, len(f.iterate.mesh.widths), f.found and f.found.error)
                for f in failures
            ]
        )
    )
