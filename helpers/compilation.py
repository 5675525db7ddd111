"""The numba decorators of every compiled kernel, and their cache on disk."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numba import njit

from helpers.files import code_digest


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
        kernel_cache = getattr(kernel, "_cache", None)
        if index := getattr(kernel_cache, "_cache_file", None):
            with suppress(ModuleNotFoundError):  # a script's kernel
                index._source_stamp = (index._source_stamp, code_digest(function.__module__))
        return kernel

    return decorate


compiled: Any = _cached_njit(nogil=True, error_model="numpy")
# These two may reorder floating-point sums, so that the compiler can use vector instructions.
vectorised: Any = _cached_njit(nogil=True, fastmath=True, error_model="numpy")
inlined: Any = njit(inline="always", fastmath=True, error_model="numpy")
f4: Any = np.float32
