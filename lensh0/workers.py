"""Run independent jobs in this process, on local workers, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

import loky
from tqdm.auto import tqdm

from helpers.files import InputError

_RESTARTS = 2
_QUEUED = 512  # jobs handed out at a time
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def _end_with(parent: int) -> None:
    """Make a worker exit when its parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _executor(workers: int, scheduler: str | None) -> Iterator[Executor]:
    if scheduler is None:
        yield loky.get_reusable_executor(
            workers, timeout=60, initializer=_end_with, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        return
    from distributed import Client  # slow to import, and seldom needed

    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"{scheduler}: cannot reach a Dask scheduler: {error}") from error
    with client:
        yield client.get_executor(pure=False)


def run_jobs(
    function: Callable[..., Any],
    jobs: Sequence[tuple],
    description: str,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[tuple[int, Any]]:
    """Yield (i, function(*jobs[i])) as each finishes. A killed worker's jobs are run again.

    `workers` defaults to one a core, or to this process for a few jobs.
    """
    if workers is None:
        workers = loky.cpu_count() if len(jobs) > 4 else 1
    with tqdm(desc=description, total=len(jobs), disable=None if jobs else True) as bar:
        if not jobs or (workers == 1 and scheduler is None):
            for i, job in enumerate(jobs):
                yield i, function(*job)
                bar.update()
            return
        left = set(range(len(jobs)))
        for restarts in range(_RESTARTS, -1, -1):
            waiting, running = iter(sorted(left)), dict[Future, int]()
            try:
                with _executor(workers, scheduler) as executor:
                    while left:
                        for i in islice(waiting, _QUEUED - len(running)):
                            running[executor.submit(function, *jobs[i])] = i
                        for future in wait(running, return_when=FIRST_COMPLETED).done:
                            i = running.pop(future)
                            yield i, future.result()
                            left.remove(i)
                            bar.update()
                return
            except BrokenExecutor:
                if not restarts:
                    raise
            finally:
                for future in running:
                    future.cancel()
