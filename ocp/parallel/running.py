"""Doing one job for many items: in this process, on local processes, or on a cluster.

    with Runner(job, workers, executor, scheduler) as runner:
        for index, result in runner.each(items):
            ...

`job` is a callable that pickles, such as a `functools.partial` of a module's function and the base
problem. A worker unpickles it once and keeps it, so whatever the job compiles serves all the items
which that worker gets.

A job may be a generator that yields between its *stages*, and returns its result. In this process,
quick items then go through each stage together, which keeps that stage's code in the processor's
cache. Their results must not depend on that.
"""

from __future__ import annotations

import multiprocessing
import pickle
import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass
from functools import lru_cache
from inspect import isgeneratorfunction
from typing import Any, TypeVar, cast

import numpy as np

from ocp import progress
from ocp.errors import Error, ModelError, SolveError, check_count
from ocp.numerics.signals import passing_on_signals
from ocp.parallel.pools import Pool, cores, given_pool, local_pool, scheduler_pool
from ocp.solving import turn

MAX_WORKERS = 1024
_TRIAL = 0.4  # seconds of work before its pace is trusted
_WORTH_A_POOL = 3.0  # seconds of work left; starting the processes takes about one
_SOLITARY_TRIES = 2
# Items that go through the stages together: at most so many, and as take about so many seconds,
# since until then nothing is stored and no progress is shown.
_MOST_TOGETHER, _TIME_TOGETHER = 16, 0.3

T = TypeVar("T")
Stages = Generator[None, None, T]

_unpickled = lru_cache(maxsize=2)(pickle.loads)  # a worker may serve two runs in turn


@dataclass(frozen=True)
class Failure:
    """What an item gives in place of a result."""

    reason: str


@passing_on_signals
def attempt(job: Callable[..., Any], *arguments: Any) -> Any:
    """The job's result, or the `Failure` that says why there is none."""
    with turn, progress.listening(None), np.errstate(all="ignore"):
        try:
            return job(*arguments)
        except Error as error:
            return Failure(str(error))
        except Exception as error:  # one odd sample must not cost a run of hours
            return Failure(f"Unexpected {type(error).__name__}: {str(error)[:500]}")


@passing_on_signals
def _together(job: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The result or `Failure` of each item. All finish one stage before any begins the next."""
    found = [attempt(job, item) for item in items]
    while any(isinstance(one, Generator) for one in found):
        found = [attempt(_advanced, one) if isinstance(one, Generator) else one for one in found]
    return found


def _advanced(stages: Stages[T]) -> Stages[T] | T:
    try:
        next(stages)
    except StopIteration as finished:
        return cast(T, finished.value)
    return stages


def _work(pickled: bytes, item: Any) -> Any:
    with turn:
        return _together(_unpickled(pickled), [item])[0]


def check_placement(workers: Any, executor: Any, scheduler: Any) -> None:
    """Refuse a request for workers that cannot be met, before any work is done."""
    if sum(choice is not None for choice in (workers, executor, scheduler)) > 1:
        raise ModelError("Workers, an executor and a scheduler exclude each other. Give only one.")
    if workers is not None:
        check_count(workers, "workers", 1, MAX_WORKERS)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ModelError(
            "This executor cannot take work. Give a concurrent.futures executor or a Dask client."
        )
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise ModelError(f"scheduler is {scheduler!r}. Give an address: tcp://HOST:8786.")


class Runner:
    """Where a job runs.

    `workers` is a number of local processes, and 1 means this process. `executor` is a
    `concurrent.futures` executor or a Dask client, and is left open. `scheduler` is the address of
    a Dask scheduler. With none of them, work starts here and moves to a process for each core once
    enough of it is seen to be left.

    Progress is reported as `step`. Work that takes several calls of `each`, or was partly done
    earlier, gives its `total` and how much is `done`.
    """

    def __init__(
        self,
        job: Callable[[Any], Any],
        workers: int | None = None,
        executor: Any = None,
        scheduler: str | None = None,
        *,
        step: str = "Solving",
        total: int | None = None,
        done: int = 0,
    ) -> None:
        check_placement(workers, executor, scheduler)
        self._job, self._workers, self._step = job, workers, step
        self._total, self._done = total or 0, done
        self._durations: deque[float] = deque(maxlen=20)
        self._staged = isgeneratorfunction(job) or isgeneratorfunction(type(job).__call__)
        self._pickled = b""
        self._flying: dict[Future[Any], int] = {}
        self._pool: Pool | None = None
        if executor is not None:
            self._pool = given_pool(executor)
        elif scheduler is not None:
            self._pool = scheduler_pool(scheduler)

    def __enter__(self) -> Runner:
        return self

    def __exit__(self, *_: object) -> None:
        self._close_pool()
        with turn:  # wait for a thread that is in the middle of an item
            _unpickled.cache_clear()

    def all(self, items: Sequence[Any]) -> list[Any]:
        """The result or `Failure` of each item, in the order of the items."""
        found = dict(self.each(items))
        return [found[index] for index in range(len(items))]

    def each(
        self, items: Sequence[Any], indices: Iterable[int] | None = None
    ) -> Iterator[tuple[int, Any]]:
        """(index, result or `Failure`) as each finishes, for every item or only for `indices`."""
        waiting = deque(range(len(items)) if indices is None else indices)
        self._total = max(self._total, self._done + len(waiting))
        progress.report(self._step, self._done, self._total)
        for source in (self._here, self._elsewhere):
            for pair in source(items, waiting):
                self._done += 1
                yield pair
                progress.report(self._step, self._done, self._total)

    def _here(self, items: Sequence[Any], waiting: deque[int]) -> Iterator[tuple[int, Any]]:
        while waiting and self._pool is None:
            if (count := self._processes_wanted()) > 1:
                self._pool = local_pool(count)
                return
            indices = [waiting.popleft() for _ in range(min(self._room(), len(waiting)))]
            began = time.monotonic()
            results = _together(self._job, [items[index] for index in indices])
            self._durations.extend([(time.monotonic() - began) / len(indices)] * len(indices))
            yield from zip(indices, results, strict=True)

    def _room(self) -> int:
        """How many items go through the stages together."""
        if not (self._staged and self._durations):
            return 1
        pace = max(sum(self._durations) / len(self._durations), _TIME_TOGETHER / _MOST_TOGETHER)
        return max(1, min(round(_TIME_TOGETHER / pace), len(self._durations)))

    def _processes_wanted(self) -> int:
        left, durations = self._total - self._done, self._durations
        if multiprocessing.current_process().daemon:
            return 1  # such a process may have no children
        if self._workers is not None:
            return min(self._workers, left)
        if sum(durations) < _TRIAL and len(durations) != durations.maxlen:
            return 1
        # The lower median, as the first item also pays for compiling.
        seconds = left * sorted(durations)[(len(durations) - 1) // 2]
        return min(cores(), left, int(seconds)) if seconds > _WORTH_A_POOL else 1

    def _elsewhere(self, items: Sequence[Any], waiting: deque[int]) -> Iterator[tuple[int, Any]]:
        """An item that was out when a worker died is run again alone, to see if it is the cause."""
        suspects: deque[int] = deque()
        deaths: Counter[int] = Counter()
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        flying, alone, broken = self._flying, False, False
        while waiting or suspects or flying:
            if not flying:
                if broken:
                    self._replace_pool()
                alone, broken = bool(suspects), False
            pool = self._pool
            assert pool is not None
            source, room = (suspects, 1) if alone else (waiting, 0 if suspects else pool.room())
            while source and len(flying) < room and not broken:
                index = source.popleft()
                future = self._submit(pool, items[index])
                flying[future] = index
                future.add_done_callback(finished.put)
            future = self._next(finished, pool)
            index = flying.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            if error is None:
                yield index, future.result()
                continue
            if not pool.died(error):
                raise _lost(error)
            broken |= isinstance(error, BrokenExecutor)
            deaths[index] += alone
            if deaths[index] == _SOLITARY_TRIES:
                yield index, Failure("The worker died on every try. It may lack memory.")
            elif pool.size or not broken:
                suspects.append(index)
            else:
                waiting.append(index)  # the caller's executor held too many to try each alone

    def _submit(self, pool: Pool, item: Any) -> Future[Any]:
        self._pickled = self._pickled or pickle.dumps(self._job)
        try:
            return pool.executor.submit(_work, self._pickled, item)
        except Exception as error:
            refused: Future[Any] = Future()
            refused.set_exception(error)
            return refused

    def _next(self, finished: queue.SimpleQueue[Future[Any]], pool: Pool) -> Future[Any]:
        while True:
            try:  # on Windows, Ctrl-C does not end a wait that has no timeout
                return finished.get(timeout=0.5)
            except queue.Empty:
                step = "Waiting for a worker to join" if pool.empty() else self._step
                progress.report(step, self._done, self._total)

    def _replace_pool(self) -> None:
        assert self._pool is not None
        count = self._pool.size or min(cores(), self._total - self._done)
        self._close_pool()
        self._pool = local_pool(count)

    def _close_pool(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close(list(self._flying))
        self._flying.clear()


def _lost(error: BaseException) -> BaseException:
    if isinstance(error, KeyboardInterrupt):
        return error
    cause = f"{type(error).__name__}: {str(error)[:200]}".rstrip(": ")
    return SolveError(
        f"The workers cannot go on ({cause}). Check that the executor or the scheduler is running "
        "and that every worker has this version of epi-ocp, then run again."
    )
