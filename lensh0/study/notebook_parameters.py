"""Refuse a parameter that a notebook does not have. papermill itself only warns."""

import re
import sys
from collections.abc import Sequence

from helpers.files import InputError

_NAME = re.compile(r"^(\w+) = ", re.M)


def check_parameters(cells: Sequence[str] | None = None) -> None:
    """Compare the cell that papermill injected with the one before it, which has the defaults.

    `cells` are those that have run; by default, in this kernel.
    """
    cells = getattr(sys.modules["__main__"], "In", []) if cells is None else cells
    for defaults, injected in zip(cells, cells[1:], strict=False):
        known = _NAME.findall(defaults)
        for name in _NAME.findall(injected) if injected.startswith("# Parameters\n") else ():
            if known and name not in known:
                raise InputError(f"this notebook has no parameter {name}, only {', '.join(known)}")
