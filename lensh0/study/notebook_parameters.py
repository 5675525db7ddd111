"""Refuse a parameter that a notebook does not have. papermill itself only warns."""

import re
import sys
from collections.abc import Sequence
from itertools import pairwise

from helpers.files import InputError

_NAME = re.compile(r"^(\w+) = ", re.M)


def check_parameters(cells: Sequence[str] | None = None) -> None:
    """Compare the cell that papermill injected with the one before it, which has the defaults.

    `cells` are those that have run; by default, in this kernel.
    """
    if cells is None:
        cells = getattr(sys.modules["__main__"], "In", [])
    for defaults, injected in pairwise(cells):
        known = _NAME.findall(defaults)
        if not known or not injected.startswith("# Parameters\n"):
            continue
        for name in _NAME.findall(injected):
            if name not in known:
                raise InputError(f"this notebook has no parameter {name}, only {', '.join(known)}")
