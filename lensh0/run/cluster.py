"""A Dask cluster as an executor, which notices a lost scheduler and a lack of workers."""

import logging
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from helpers.files import InputError

log = logging.getLogger(__name__)
_PATIENCE = 5.0  # seconds with no result, after which a cluster is asked whether it has workers


class Cluster(Executor):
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
