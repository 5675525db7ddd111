"""Are the posteriors as wide as their errors? Each check takes n mixtures and truths (n, 11)."""

import numpy as np
import pandas as pd

from helpers.lensing.model import PARAMETERS
from helpers.lensing.solver import fermat_differences, solve
from helpers.mixture import Mixture

LEVELS = np.linspace(0, 1, 51)


def parameter_table(posteriors: Mixture, truth: np.ndarray) -> pd.DataFrame:
    """For each parameter: median absolute error, median uncertainty, and the pulls' moments."""
    errors = posteriors.mean - truth
    pulls = errors / posteriors.std
    columns = {
        "error": np.median(np.abs(errors), 0),
        "uncertainty": np.median(posteriors.std, 0),
        "pull_mean": pulls.mean(0),
        "pull_std": pulls.std(0),
    }
    return pd.DataFrame(columns, index=list(PARAMETERS))


def calibration_curve(
    posteriors: Mixture, truth: np.ndarray, rng: np.random.Generator, draws: int = 400
) -> np.ndarray:
    """The share of truths inside the region that holds each of LEVELS of the posterior.

    Regions are ellipsoids of Mahalanobis distance from the posterior's mean, as in the paper.
    """
    ranks = np.empty(len(truth))
    for i, true in enumerate(truth):
        posterior = posteriors[i]
        offsets = np.vstack([true, posterior.sample(draws, rng)]) - posterior.mean
        distance = (offsets @ np.linalg.inv(posterior.covariance) * offsets).sum(1)
        ranks[i] = ((distance[1:] < distance[0]).sum() + rng.uniform()) / (draws + 1)
    return (ranks < LEVELS[:, None]).mean(1)


def fermat_ranks(
    posteriors: Mixture, truth: np.ndarray, rng: np.random.Generator, draws: int = 200
) -> np.ndarray:
    """The posterior probability (n,) below the true Fermat difference of first and last image.

    Calibrated ranks are uniform. NaN marks a lens with no draw of the true number of images.
    """
    images = solve(truth)
    ranks = np.full(len(truth), np.nan)
    for i, k in enumerate(images.number):
        models = np.vstack([truth[i], posteriors[i].sample(draws, rng)])
        fermat = fermat_differences(models, images.positions[i, :k])[:, -1]
        if valid := np.isfinite(fermat[1:]).sum():
            ranks[i] = ((fermat[1:] < fermat[0]).sum() + 0.5) / (valid + 1)
    return ranks
