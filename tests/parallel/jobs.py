"""Jobs and a model for the tests of many solves. Worker processes import them from here."""

import os
import time

import ocp


def inverse(x):
    return 1 / x


def count_calls(calls, item):
    calls.append(item)
    return os.getpid(), len(calls), os.environ.get("OPENBLAS_NUM_THREADS")


def die_on(fatal, item):
    if item == fatal:
        os._exit(1)
    return item


def die_once(mark, item):
    if item == 2 and not mark.exists():
        mark.touch()
        os._exit(1)
    return item


def overlaps(inside, item):
    inside.append(item)
    time.sleep(0.002)
    count = len(inside)
    inside.remove(item)
    return count


def objective_at(problem, end):
    return ocp.solve(problem.with_values(end=end)).objective


def tracking(**more):
    """The optimum is u = a, and the objective is then 2b. Holding u at a0 adds 2(a - a0)^2."""
    tables = {
        "time": {"end": 2},
        "parameters": {"a": 0.5, "b": 1.0},
        "states": {"x": 0},
        "controls": {"u": [0, 1]},
        "dynamics": {"x": "u"},
        "objective": {"minimize": "integral((u - a)^2 + b)"},
    }
    return ocp.Problem(**tables | more)


def inverse_in_stages(log, x):
    log.append(("first", x))
    yield
    log.append(("second", x))
    return 1 / x
