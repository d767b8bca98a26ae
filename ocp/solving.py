import numpy as np
from ocp.direct.solver import solve_direct


def solve(problem, method="collocation", tol=1e-6, guess=None):
    with np.errstate(all="ignore"):
        return solve_direct(problem, method, tol, guess)
