"""What the networks and the fit share in turning a lens's models into its result."""

from collections.abc import Iterator

import numpy as np

from helpers.h0.delays import Delays
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.lensing.model import GAMMA, THETA_E, X, Y
from helpers.simulation.prior import LABELS
from lensh0.inputs.observation import Observation
from lensh0.model.parameters import FIXED

_GROUP_SIZED = 2.0  # arcsec of theta_E
_PRIOR_LEADS = 0.7  # the slope's error over its prior's, above which the result says so
LEANS_ON_PRIOR = "the ring says little of gamma, so the result leans on its prior"


def lens_rng(lens: Observation, seed: int) -> np.random.Generator:
    """A generator for one lens, whatever its name, its row and its image's frame.

    Lenses must not share their draws, or the noise of those would add up to a bias. So the
    separations of the quasars, in hundredths of an arcsec, seed it too.
    """
    separations = np.linalg.norm(lens.positions[:, None] - lens.positions, axis=-1)
    hundredths = np.sort(np.round(100 * separations).astype(int), axis=None)
    return np.random.default_rng([seed, *hundredths])


def delays_of(observation: Observation) -> Delays:
    """The delays of a lens, with positions in the frame of its image."""
    return Delays(
        observation.positions,
        observation.delays,
        observation.delay_covariance,
        observation.z_lens,
        observation.z_source,
        observation.kappa_ext,
        observation.kappa_ext_err,
    )


def in_file_frame(model: np.ndarray, cutout: Observation) -> np.ndarray:
    """A model (11,) with its centre measured from that of the image in the file."""
    moved = model.copy()
    moved[[X, Y]] += cutout.origin
    return moved


def too_few(cutout: Observation) -> str:
    """The reason to give when hardly any of a posterior's models has the observed images."""
    return (
        f"few models about the best one give {len(cutout.positions)} images within the prior, "
        "so the uncertainties are unknown"
    )


def predictions(cutout: Observation, mean: np.ndarray, std: np.ndarray) -> dict[str, float]:
    """Columns of the Fermat potentials (k - 1,) in arcsec^2, and of their delays for H0 = 70."""
    units = {"fermat": 1.0}
    if np.isfinite(cutout.z_lens + cutout.z_source):
        distance = float(time_delay_distance(cutout.z_lens, cutout.z_source))
        units["dt_predicted"] = DAYS_PER_MPC_ARCSEC2 * distance * (1 - cutout.kappa_ext)
    columns = {}
    for j, label in enumerate(LABELS[1 : len(mean) + 1]):  # so a quad's begin as a double's do
        for name, unit in units.items():
            columns[f"{name}_{label}"] = float(unit * mean[j])
            columns[f"{name}_{label}_std"] = float(unit * std[j])
    return columns


def notes_on(
    cutout: Observation, mean: np.ndarray, std: np.ndarray, slope_std: float
) -> Iterator[str]:
    """Remarks on a model (11,) and its errors, under a prior on gamma that is `slope_std` wide."""
    if FIXED < slope_std < std[GAMMA] / _PRIOR_LEADS:
        yield LEANS_ON_PRIOR
    has_kappa = cutout.kappa_ext != 0 and not cutout.kappa_assumed
    if mean[THETA_E] > _GROUP_SIZED and not has_kappa and not cutout.companions:
        yield "a ring this large usually lies in a group or cluster; give its kappa_ext"
