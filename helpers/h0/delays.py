"""What is measured of a lens besides its pixels, and whether a lens model can explain it."""

from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.simulation.prior import LABELS, Prior

_PLAUSIBLE_H0 = np.geomspace(20, 200, 240)  # km/s/Mpc
_TENSION = 30.0  # chi-square beyond which the delays contradict the model
_WRONG_ORDER = 9.0  # the same if the model's images arrive in the opposite order


@dataclass(frozen=True, eq=False)
class Delays:
    """The time delays of a lens with k images."""

    positions: np.ndarray  # (k, 2) arcsec, good enough to tell the images apart
    values: np.ndarray  # (k - 1,) days after the first image; NaN where not measured
    covariance: np.ndarray  # (k - 1, k - 1) days^2
    z_lens: float
    z_source: float
    kappa_ext: float = 0.0
    kappa_ext_err: float = 0.025

    @classmethod
    def of(cls, lens: Any, prior: Prior | None = None) -> "Delays":
        """What an observer has of one row of `draw_lenses`, with positions rounded to 0.01"."""
        prior = prior or Prior()
        labels = LABELS[: int(lens["n_images"])]
        return cls(
            np.round([[lens[f"x_{label}"], lens[f"y_{label}"]] for label in labels], 2),
            np.array([lens[f"dt_measured_{label}"] for label in labels[1:]]),
            prior.delay_error**2 * np.eye(len(labels) - 1),
            float(lens["z_lens"]),
            float(lens["z_source"]),
            kappa_ext_err=prior.kappa_ext_err,
        )

    @property
    def measured(self) -> np.ndarray:
        """Indices of the delays that were measured."""
        return np.flatnonzero(np.isfinite(self.values))

    def whitened(self, fermat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In units of the errors: the delays (m,), and those (n, m) per Mpc of D_dt.

        `fermat` (n, k - 1) holds potential differences in arcsec^2.
        """
        use = self.measured
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance[np.ix_(use, use)]))
        return whiten @ self.values[use], DAYS_PER_MPC_ARCSEC2 * fermat[:, use] @ whiten.T

    def best_distance(self, fermat: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of n models: the best D_dt (Mpc), its error, and the chi-square left there."""
        delays, rates = self.whitened(fermat)
        precision = (rates**2).sum(1) + 1e-30
        best = rates @ delays / precision
        return best, precision**-0.5, ((delays - best[:, None] * rates) ** 2).sum(1)


def _tension(delays: Delays, fermat: np.ndarray, distances: np.ndarray) -> float:
    """The least chi-square of the delays over distances, with the models' scatter included."""
    values, rates = delays.whitened(fermat)
    variance, axes = np.linalg.eigh(np.atleast_2d(np.cov(rates.T, ddof=0)))
    residual = (values - distances[:, None] * rates.mean(0)) @ axes
    return float((residual**2 / (1 + distances[:, None] ** 2 * variance)).sum(1).min())


def _likeliest_slip(delays: Delays, fermat: np.ndarray, distances: np.ndarray) -> tuple[float, str]:
    """The change of labels or of sign that suits the models best: its chi-square, and its words."""
    potentials = np.column_stack([np.zeros(len(fermat)), fermat])
    k = potentials.shape[1]
    slips = []
    for order in permutations(range(k)):
        moved = [LABELS[i] for i in range(k) if order[i] != i]
        relabelled = potentials[:, order[1:]] - potentials[:, order[:1]]
        for sign in (1, -1):
            # The penalties prefer the simplest slip among those that fit.
            score = _tension(delays, sign * relabelled, distances) + 2 * len(moved)
            causes = []
            if sign < 0:
                score += 3
                causes.append("the delays have the opposite sign convention")
            if moved:
                causes.append(f"the labels {' and '.join(moved)} are swapped")
            slips.append((score, " and ".join(causes)))
    score, cause = min(slips)
    if k == 2:
        cause += " (or A and B are swapped)"
    return score, cause


def contradiction(delays: Delays, fermat: np.ndarray) -> str:
    """Why posterior draws of the potential differences (n, k - 1) rule the delays out, or "".

    A wrong order of arrival is judged more strictly. Only the models in the posterior's far tail
    would then give a distance, and a huge one.
    """
    distances = time_delay_distance(delays.z_lens, delays.z_source, _PLAUSIBLE_H0)
    tension = _tension(delays, fermat, distances)
    best, _, _ = delays.best_distance(fermat)
    limit = _TENSION if np.median(best) > 0 else _WRONG_ORDER
    if tension < limit:
        return ""
    score, cause = _likeliest_slip(delays, fermat, distances)
    hint = f"; they fit if {cause}" if score < limit else ""
    return f"the delays contradict the lens model (chi-square {tension:.0f}){hint}"
