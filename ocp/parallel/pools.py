"""The three kinds of workers behind one face: local processes, a caller's executor, and Dask."""

from __future__ import annotations

import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager, suppress
from typing import Any

from ocp.errors import ModelError, SolveError

_ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "VECLIB_MAXIMUM")
}
_CONNECT_SECONDS = 10
_CLIENT_LOG = logging.getLogger("distributed.client")


class Pool:
    """A caller's executor, which is never shut down."""

    size = 0  # the number of processes, where they are ours

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def room(self) -> int:
        """How many items may be out at once: enough to keep workers busy, few enough to hold."""
        return 2 * int(getattr(self.executor, "_max_workers", None) or 128)

    def empty(self) -> bool:
        """Whether there is known to be no worker."""
        return False

    def died(self, error: BaseException) -> bool:
        """Whether an item's error means that its worker died."""
        return isinstance(error, BrokenExecutor)

    def close(self, unfinished: Sequence[Future[Any]]) -> None:
        """Give up the unfinished items, and release what was started for this run."""
        for future in unfinished:
            future.cancel()


class _Local(Pool):
    def __init__(self, size: int) -> None:
        # Unlike multiprocessing, loky neither forks nor runs the caller's script again.
        from multiprocessing import Pipe

        from loky import ProcessPoolExecutor

        self.size = size
        self.lifeline = Pipe(duplex=False)  # only this process holds the end that writes
        self.executor: Any = ProcessPoolExecutor(
            size, initializer=_serve, initargs=self.lifeline[:1], env=_ONE_THREAD
        )

    def room(self) -> int:
        return 2 * self.size

    def close(self, unfinished: Sequence[Future[Any]]) -> None:
        self.executor.shutdown(wait=True, kill_workers=True)
        for end in self.lifeline:
            end.close()


class _Dask(Pool):
    def __init__(self, client: Any, owned: bool) -> None:
        super().__init__(client.get_executor(pure=False))
        self.client, self.owned = client, owned
        self._count, self._counted = 0, -float("inf")
        if owned:
            _CLIENT_LOG.addFilter(self._has_no_traceback)

    def _has_no_traceback(self, record: logging.LogRecord) -> bool:
        """Dask logs pages of them when the scheduler is lost, which the run's error explains."""
        return not record.exc_info

    def _workers(self) -> int:
        if time.monotonic() - self._counted > 2:  # clusters grow and shrink
            with suppress(Exception):  # a lost scheduler shows in the items' errors
                self._count = len(self.client.nthreads())
            self._counted = time.monotonic()
        return self._count

    def room(self) -> int:
        return 8 + 4 * self._workers()

    def empty(self) -> bool:
        return self._workers() == 0

    def died(self, error: BaseException) -> bool:
        from distributed import KilledWorker

        return isinstance(error, KilledWorker)

    def close(self, unfinished: Sequence[Future[Any]]) -> None:
        with suppress(Exception):  # the scheduler may be gone
            self.executor.shutdown(wait=False)
        if self.owned:
            self.client.close()
            _CLIENT_LOG.removeFilter(self._has_no_traceback)


def cores() -> int:
    """The cores that this process may use, within a container's or a batch job's limits."""
    from loky import cpu_count

    return int(cpu_count())


def local_pool(size: int) -> Pool:
    """Start `size` processes, each with one BLAS thread."""
    for _ in range(3):
        pool = None
        try:
            pool = _Local(size)
            with _interrupts_held():
                greeting = pool.executor.submit(os.getpid)
            greeting.result()
            return pool
        except BaseException as error:
            if pool is not None:
                pool.close([])
            if not isinstance(error, BrokenExecutor | OSError | NotImplementedError):
                raise
            cause = str(error).partition("\n")[0][:200]
    raise SolveError(f"Worker processes cannot be started here ({cause}). Set workers to 1.")


def given_pool(executor: Any) -> Pool:
    """The caller's executor or Dask client."""
    return _Dask(executor, owned=False) if hasattr(executor, "get_executor") else Pool(executor)


def scheduler_pool(address: str) -> Pool:
    """Connect to a running Dask scheduler."""
    try:
        from distributed import Client
    except ImportError:
        raise ModelError(
            "A scheduler needs Dask, which is not installed. Run: pip install 'epi-ocp[cluster]'"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResourceWarning)
            client = Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ModelError(
            f"No Dask scheduler answers at {address[:100]!r} ({str(error)[:200]}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None
    return _Dask(client, owned=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes started in the block never see Ctrl-C, so only their parent answers it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})  # raises one already pending
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(lifeline: Any) -> None:
    """Prepare a worker: it leaves Ctrl-C to its parent, and ends if that is killed.

    Every system closes the pipes of a process that ends, whereas Windows goes on giving its id as
    that of the parent.
    """

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()  # nothing is ever sent
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
