"""Computing on one thread, so that rounding does not depend on the number of cores."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _thread_pools(with_torch: bool) -> ThreadpoolController:
    """Those of the libraries that are loaded. Finding them is slow, and torch brings its own."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries that are already imported, and silence numpy's warnings of overflows."""
    torch = sys.modules.get("torch")
    with ExitStack() as stack:
        if torch:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(_thread_pools(bool(torch)).limit(limits=1))
        stack.enter_context(warnings.catch_warnings(action="ignore", category=RuntimeWarning))
        yield
