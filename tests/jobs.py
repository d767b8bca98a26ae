"""Jobs for the runner's tests. They live here because worker processes must import them."""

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
