"""Score the search for quasars against known positions."""

from dataclasses import replace

import numpy as np

from helpers.failure import LensFailure
from lensh0.fit.prepare.find_quasars import with_quasars
from lensh0.inputs.observation import Observation

_MATCH = 0.12  # arcsec


def finds_quasars(lens: Observation) -> str:
    """How the search fares without a lens's positions.

    Returns "right" if it finds all the quasars and no other, else "wrong"; either with ", in
    doubt" if it says so; or "refused".
    """
    try:
        found = with_quasars(replace(lens, positions=np.empty((0, 2)), doubts=()))
    except LensFailure:
        return "refused"
    gaps = np.linalg.norm(found.positions[:, None] - lens.positions, axis=2)
    right = len(gaps) == len(lens.positions) and max(*gaps.min(0), *gaps.min(1)) < _MATCH
    verdict = "right" if right else "wrong"
    return f"{verdict}, in doubt" if found.doubts else verdict
