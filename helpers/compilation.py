"""The numba decorators of every compiled kernel, and their cache on disk."""

import hashlib
import re
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

_IMPORT = re.compile(r"^(?:from|import) ([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


@cache
def _imports_digest(module: str) -> str:
    """SHA-256 of a module's source and of all that it imports from its package or from ours."""
    packages, waiting = {module.partition(".")[0], "helpers"}, [module]
    sources: dict[str, str] = {}
    while waiting:
        name = waiting.pop()
        if name in sources or name.partition(".")[0] not in packages:
            continue
        path = getattr(sys.modules.get(name), "__file__", None)
        if path and Path(path).is_file():
            sources[name] = Path(path).read_text(encoding="utf-8")
            for home, members in _IMPORT.findall(sources[name]):
                waiting += [home, *(f"{home}.{each}" for each in re.findall(r"\w+", members))]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "numba has no folder to write its cache to, so every run compiles its kernels again. "
        "Set NUMBA_CACHE_DIR to a writable folder to save that time.",
        stacklevel=2,
    )


def _cached_njit(**options: Any) -> Callable[[Callable], Any]:
    """`numba.njit` with a cache on disk, wherever one can be written."""
    # A kernel that is not inlined has one copy in each caller, each optimised in its own way, and
    # the first to be loaded serves them all. Rounding would depend on what the process ran before.
    options["forceinline"] = True

    def decorate(function: Callable) -> Any:
        try:
            kernel: Any = njit(cache=True, **options)(function)
        except RuntimeError:  # neither the installation nor the home folder is writable
            _warn_of_no_cache()
            return njit(**options)(function)
        # numba watches only the kernel's own file, but compiles in the kernels and constants that
        # come from others.
        if index := getattr(getattr(kernel, "_cache", None), "_cache_file", None):
            index._source_stamp = (index._source_stamp, _imports_digest(function.__module__))
        return kernel

    return decorate


compiled: Any = _cached_njit(nogil=True, error_model="numpy")
# These two may reorder floating-point sums, so that the compiler can use vector instructions.
vectorised: Any = _cached_njit(nogil=True, fastmath=True, error_model="numpy")
inlined: Any = njit(inline="always", fastmath=True, error_model="numpy")
f4: Any = np.float32
