"""What the network predicts, and how that turns with the frame in which it sees an image."""

from typing import Any

import numpy as np

from helpers.lensing.model import PARAMETERS

# Learnt beside the posterior, because they make the network look at the galaxies.
AUXILIARY = (
    "e1_source", "e2_source", "e1_light", "e2_light", "n_source", "n_light", "R_light",
    "mag_source", "mag_light", "mag_quasar",
)  # fmt: skip
TARGETS = PARAMETERS + AUXILIARY
_SPINS = {"center_x": 1, "source_x": 1, "gamma1": 2, "e1": 2, "e1_source": 2, "e1_light": 2}
_SCALED = [TARGETS.index(name) for name in ("source_x", "source_y", "theta_E")]


def to_sky(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrices (n, t, t) and offsets (n, t) that take TARGETS from frames (n, 5) to the sky."""
    x, y, angle, hand, scale = frames.T
    matrix = np.tile(np.eye(len(TARGETS)), (len(frames), 1, 1))
    for name, spin in _SPINS.items():
        i = TARGETS.index(name)
        cos, sin = np.cos(spin * angle), np.sin(spin * angle)
        matrix[:, i : i + 2, i : i + 2] = np.transpose([[cos, sin], [-sin * hand, cos * hand]])
    matrix[:, _SCALED] *= scale[:, None, None]
    offset = np.zeros(matrix.shape[:2])
    offset[:, 0], offset[:, 1] = x, y
    return matrix, offset


def in_frames(lenses: Any, frames: np.ndarray) -> np.ndarray:
    """The TARGETS (n, t) of a table of lenses, as seen in their frames."""
    matrix, offset = to_sky(frames)
    sky = np.column_stack([lenses[name] for name in TARGETS]) - offset
    return np.einsum("nij,ni->nj", matrix, sky) / (matrix**2).sum(1)  # columns are orthogonal
