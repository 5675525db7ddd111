"""Run independent jobs in this process, on local workers, or on a Dask cluster."""

import gc
import logging
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import loky
from tqdm.auto import tqdm

from helpers.files import InputError

log = logging.getLogger(__name__)
_LOSSES_IN_A_ROW = 8  # jobs that die alone, beyond which the machine is at fault
_QUEUED = 512  # jobs handed out at a time
_PATIENCE = 5.0  # seconds with no result, after which a cluster is asked whether it has workers
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def _start_worker(parent: int) -> None:
    """Make it exit when its parent is killed, and import faster by collecting garbage seldom."""
    gc.set_threshold(100_000)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _Cluster(Executor):
    """The executor of a Dask cluster. It raises ConnectionError once the scheduler is lost."""

    def __init__(self, address: str) -> None:
        from distributed import Client  # slow to import, and seldom needed

        try:
            self.client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{address}: cannot reach a Dask scheduler: {error}") from error
        self.address = address
        self.executor = self.client.get_executor(pure=False)
        self.said_empty = False

    def lost(self) -> ConnectionError:
        return ConnectionError(f"{self.address}: the Dask scheduler was lost")

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        if self.client.status != "running":
            raise self.lost()
        return self.executor.submit(function, *args, **kwargs)

    def wait(self, running: Iterable[Future]) -> set[Future]:
        """Some futures that have finished. Dask cancels the others when it loses its scheduler."""
        while True:
            done = wait(running, _PATIENCE, FIRST_COMPLETED).done
            if finished := {future for future in done if not future.cancelled()}:
                return finished
            if done or self.client.status != "running":
                raise self.lost()
            self._look_for_workers()

    def _look_for_workers(self) -> None:
        """Say so if there are none. That is no error: a batch queue may start them hours later."""
        try:
            empty = not self.client.nthreads()
        except OSError as error:
            raise self.lost() from error
        if empty and not self.said_empty:
            log.warning(
                "%s: the Dask cluster has no workers, so the run waits for one. Start some, or "
                "interrupt the run and leave out --scheduler.",
                self.address,
            )
        self.said_empty = empty

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Close the client. If it was trying to reconnect, Dask would log a traceback."""
        dask_log = logging.getLogger("distributed.client")
        was_disabled = dask_log.disabled
        dask_log.disabled = True
        try:
            self.client.close()
        finally:
            dask_log.disabled = was_disabled


@contextmanager
def _executors(workers: int, scheduler: str | None) -> Iterator[Callable[[], Executor]]:
    """Yield a function that gives a working executor, even after a worker has died."""
    if scheduler is None:
        # loky replaces a worker that has grown, as it does on a larger image, and suspects a leak.
        warnings.filterwarnings("ignore", "A worker was restarted", module="loky")
        yield lambda: loky.get_reusable_executor(
            workers, timeout=60, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        return
    with _Cluster(scheduler) as cluster:
        yield lambda: cluster


def worth_workers(n_jobs: int, slow: bool = False) -> bool:
    """Whether some jobs take longer than starting a worker does."""
    return slow or n_jobs > 4


def default_workers(n_jobs: int, slow: bool = False) -> int:
    """One worker a core, or only this process for a few jobs that are not `slow`."""
    return max(min(loky.cpu_count(), n_jobs), 1) if worth_workers(n_jobs, slow) else 1


def _attempt(
    executor: Executor, function: Callable[..., Any], jobs: dict[int, tuple]
) -> Iterator[tuple[int, Any]]:
    """Yield (i, result) for the jobs that finish, in spite of workers that die.

    A death ends a local pool, and so the attempt. Dask carries on without the jobs that it blames.
    """
    waiting, running = iter(jobs), dict[Future, int]()
    try:
        while True:
            for i in islice(waiting, _QUEUED - len(running)):
                running[executor.submit(function, *jobs[i])] = i
            if not running:
                return
            if isinstance(executor, _Cluster):
                done = executor.wait(running)
            else:
                done = wait(running, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda future: future.exception() is not None):
                i = running.pop(future)
                if type(future.exception()).__name__ != "KilledWorker":  # without importing Dask
                    yield i, future.result()
    except BrokenExecutor:
        return
    finally:
        for future in running:
            future.cancel()


def _in_workers(
    executor: Callable[[], Executor],
    function: Callable[..., Any],
    jobs: Sequence[tuple],
    at_once: int,
    crashed: Callable[[int], Any] | None,
) -> Iterator[tuple[int, Any]]:
    """Run all jobs. After a second death, those that may have been running are tried alone."""
    left, losses = dict(enumerate(jobs)), 0

    def attempt(indices: Iterable[int]) -> Iterator[tuple[int, Any]]:
        nonlocal losses
        for i, result in _attempt(executor(), function, {i: left[i] for i in indices if i in left}):
            del left[i]
            losses = 0
            yield i, result

    yield from attempt(list(left))
    while left:
        yield from attempt(list(left))
        for i in list(left)[:at_once]:
            yield from attempt([i])
            if i in left:
                losses += 1
                if crashed is None or losses > _LOSSES_IN_A_ROW:
                    raise BrokenExecutor("the workers keep dying, perhaps for lack of memory")
                del left[i]
                yield i, crashed(i)


def run_jobs(
    function: Callable[..., Any],
    jobs: Sequence[tuple],
    description: str,
    workers: int | None = None,
    scheduler: str | None = None,
    crashed: Callable[[int], Any] | None = None,
    isolate: bool = False,
) -> Iterator[tuple[int, Any]]:
    """Yield (i, function(*jobs[i])) as each finishes. A killed worker's jobs are run again.

    A job that kills its worker even when run alone gives `crashed(i)`, or without that function
    raises BrokenExecutor. `workers` defaults to `default_workers`. One worker is this process
    itself, which a crash then ends, unless `isolate` asks for a separate one. The loss of a Dask
    `scheduler` raises ConnectionError.
    """
    workers = workers or default_workers(len(jobs))
    with ExitStack() as stack:
        bar = tqdm(desc=description, total=len(jobs), disable=None if jobs else True)
        stack.enter_context(bar)
        results: Iterator[tuple[int, Any]] = ((i, function(*job)) for i, job in enumerate(jobs))
        if jobs and (workers > 1 or isolate or scheduler is not None):
            executor = stack.enter_context(_executors(min(workers, len(jobs)), scheduler))
            results = _in_workers(executor, function, jobs, workers, crashed)
        for result in results:
            yield result
            bar.update()
