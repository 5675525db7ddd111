"""The one runner: independent jobs in this process, on local workers, or on a Dask cluster."""

import gc
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from typing import Any

import loky
from tqdm.auto import tqdm

from lensh0.run.cache import Cache
from lensh0.run.cluster import Cluster
from lensh0.run.failures import LESS_MEMORY, Failure, attempt, raise_if_interrupted

_LOSSES_IN_A_ROW = 8  # jobs that die alone, beyond which the machine is at fault
_QUEUED = 512  # jobs handed out at a time
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
_DIED = Failure(f"its worker died again and again, perhaps for lack of memory; {LESS_MEMORY}")

Jobs = Mapping[int, tuple]  # each job's arguments, by its index
Finished = Iterator[tuple[int, Any]]  # each job's index and result, in the order of finishing


def default_workers(n_jobs: int) -> int:
    """One for each core, but no more than there are jobs."""
    return max(min(loky.cpu_count(), n_jobs), 1)


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and exit when that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(100_000)  # or a quarter of the imports' time goes on looking for garbage

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _local_pool(workers: int) -> loky.ProcessPoolExecutor:
    """The workers of the last call, or new ones if those have died or been idle for a minute."""
    # loky replaces a worker that has grown, as it does on a larger image, and suspects a leak.
    warnings.filterwarnings("ignore", "A worker was restarted", module="loky")
    return loky.get_reusable_executor(
        workers, timeout=60, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
    )


@contextmanager
def _executors(workers: int, scheduler: str | None) -> Iterator[Callable[[], Executor]]:
    """Yield a function that gives a working executor, even after a worker has died."""
    if scheduler is not None:
        with Cluster(scheduler) as cluster:
            yield lambda: cluster
        return
    try:
        yield partial(_local_pool, workers)
    except BaseException:  # as after Ctrl-C: nobody waits for the jobs that are still running
        _local_pool(workers).shutdown(kill_workers=True)
        raise


def _in_this_process(function: Callable[..., Any], jobs: Jobs) -> Finished:
    for i, arguments in jobs.items():
        try:
            yield i, function(*arguments)
        except Exception as error:
            raise_if_interrupted(error)
            raise


def _until_a_death(executor: Executor, function: Callable[..., Any], jobs: Jobs) -> Finished:
    """A worker's death ends a local pool, whereas Dask goes on without the jobs that it blames."""
    waiting = iter(jobs)
    running: dict[Future, int] = {}
    try:
        while True:
            for i in islice(waiting, _QUEUED - len(running)):
                running[executor.submit(function, *jobs[i])] = i
            if not running:
                return
            if isinstance(executor, Cluster):
                done = executor.wait(running)
            else:
                done = wait(running, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda future: future.exception() is not None):
                i = running.pop(future)
                if type(future.exception()).__name__ != "KilledWorker":  # without importing Dask
                    yield i, future.result()
    except BrokenExecutor:
        return


def _in_workers(
    executor: Callable[[], Executor], function: Callable[..., Any], jobs: Jobs, at_once: int
) -> Finished:
    """Run all jobs. After a second death, those that may have been running are tried alone."""
    left = dict(jobs)
    losses = 0

    def run(indices: Iterable[int]) -> Finished:
        nonlocal losses
        chosen = {i: left[i] for i in indices if i in left}
        for i, result in _until_a_death(executor(), function, chosen):
            del left[i]
            losses = 0
            yield i, result

    yield from run(list(left))
    while left:
        yield from run(list(left))
        for i in list(left)[:at_once]:
            yield from run([i])
            if i in left:
                losses += 1
                if losses > _LOSSES_IN_A_ROW:
                    raise BrokenExecutor("the workers keep dying, perhaps for lack of memory")
                del left[i]
                yield i, _DIED


def run_jobs(
    function: Callable[..., Any],
    jobs: Sequence[tuple],
    description: str,
    workers: int | None = None,
    scheduler: str | None = None,
    *,
    failed: Callable[[int, str], Any] | None = None,
    isolate: bool = False,
    cache: Cache | None = None,
    keys: Sequence[str] = (),
) -> Finished:
    """Yield (i, function(*jobs[i])) as each job finishes. A killed worker's jobs are run again.

    Args:
        function: it must be importable, and its arguments must hold no relative path.
        jobs: the arguments of each call, which are started in this order.
        description: the title of the progress bar.
        workers: local processes, by default one for each core. 1 means this process itself.
        scheduler: the address of a Dask scheduler to run on instead.
        failed: makes the result of job i from the reason why it raised an error, or killed its
            worker. By default such jobs then run in other processes, however few they are.
            Without it, any failure is raised.
        isolate: whether even one worker is a separate process.
        cache: where results are kept. A job whose result is there is not run.
        keys: each job's key in the cache.

    Raises:
        BrokenExecutor: if workers keep dying.
        ConnectionError: if the scheduler is lost.
    """
    left = {}
    for i, arguments in enumerate(jobs):
        kept = cache.get(keys[i]) if cache else None
        if kept is None:
            left[i] = arguments
        else:
            yield i, kept
    if not left:
        return
    if failed:
        function = partial(attempt, function)
        isolate = isolate or workers is None
    workers = workers or default_workers(len(left))
    with ExitStack() as stack:
        bar = stack.enter_context(tqdm(desc=description, total=len(left), disable=None))
        if workers > 1 or isolate or scheduler is not None:
            executor = stack.enter_context(_executors(min(workers, len(left)), scheduler))
            finished = _in_workers(executor, function, left, workers)
        else:
            finished = _in_this_process(function, left)
        for i, result in finished:
            if isinstance(result, Failure):
                if not failed:
                    raise BrokenExecutor("the workers keep dying, perhaps for lack of memory")
                result = failed(i, result.reason)
            elif cache:
                cache.put(keys[i], result)
            yield i, result
            bar.update()
