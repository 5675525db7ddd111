"""Why a job failed, in words for its user. One job's failure leaves the others alone."""

import errno
import logging
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from helpers.failure import LensFailure
from helpers.files import InputError

log = logging.getLogger(__name__)
LESS_MEMORY = "give less data, such as a smaller cutout, or use fewer --workers"
# How torch, LLVM and C++ say that an allocation failed. They raise RuntimeError.
_NO_MEMORY = ("allocate memory", "not enough memory", "out of memory", "bad_alloc")

Result = TypeVar("Result")


@dataclass(frozen=True)
class Failure:
    """What a job gives in place of its result."""

    reason: str


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, and those that led to it. numba wraps whatever stops a kernel in a SystemError."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def raise_if_interrupted(error: BaseException) -> None:
    """Raise KeyboardInterrupt if Ctrl-C is what caused an error."""
    if any(isinstance(cause, KeyboardInterrupt) for cause in _causes(error)):
        raise KeyboardInterrupt from None


def _lacks_memory(error: BaseException) -> bool:
    if isinstance(error, RuntimeError):
        return any(words in str(error).lower() for words in _NO_MEMORY)
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError)


def _reason(error: Exception) -> str:
    if any(map(_lacks_memory, _causes(error))) and not isinstance(error, InputError):
        return f"the memory ran out; {LESS_MEMORY}"
    if isinstance(error, InputError | LensFailure):
        return str(error)
    if isinstance(error, np.linalg.LinAlgError):
        return f"the calculation broke down on these data: {error}"
    if isinstance(error, OSError):
        return f"a file could not be read or written: {error}"
    log.error("lensh0 has a bug", exc_info=error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    cause = f"{type(error).__name__}: {error}, in {Path(place.filename).name}, line {place.lineno}"
    return f"a bug in lensh0, and no fault of the data; please report it ({cause})"


def attempt(function: Callable[..., Result], *arguments: Any) -> Result | Failure:
    """What a function returns, or why it failed. Only Ctrl-C is raised."""
    try:
        return function(*arguments)
    except Exception as error:
        raise_if_interrupted(error)
        return Failure(_reason(error))
