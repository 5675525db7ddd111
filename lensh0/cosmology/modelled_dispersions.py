"""The dispersions that a fitted population predicts for its lenses, to compare with the data."""

import numpy as np
import pandas as pd

from helpers.lensing.distances import C
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.population import PopulationModel
from lensh0.cosmology.predicted_dispersions import kind_index


def modelled_dispersions(model: PopulationModel, samples: pd.DataFrame) -> list[np.ndarray | None]:
    """Each lens's dispersions under a population's `samples`: means and errors (2, k) in km/s.

    The errors hold those of the population and of the lens's model, and the lenses' scatter. A
    lens with no measured dispersion gets None.
    """
    parameters = model.thinned(samples)
    _, ratios = model.hierarchy.distances(parameters)
    places, weights = model.hierarchy.anisotropy_places(parameters)
    typical = round(float(np.median(places)))  # an index of the grid of anisotropies
    kind = kind_index(model.hierarchy.kind)

    def of_lens(lens: Constraints, ratio: np.ndarray) -> np.ndarray | None:
        stars = lens.kinematics
        if stars is None:
            return None
        size = np.nan_to_num(lens.size_ratio - 1)
        sheet = parameters["mass_sheet"] + parameters["mass_sheet_slope"] * size
        kappa, kappa_std = lens.kappa.moments
        scale = C * np.sqrt(sheet.clip(0.01) * (1 - kappa) * ratio)
        grid = np.arange(stars.mean.shape[1])
        root_j = [np.interp(places, grid, aperture) for aperture in stars.mean[kind].T]
        sigma_v = scale[:, None, None] * np.stack(root_j, -1)  # (samples, anisotropies, k)
        mean = (weights @ sigma_v).mean(0)

        # These two are variances of ln sigma_v.
        of_sheet = (np.mean((parameters["mass_sheet_scatter"] / sheet) ** 2) + kappa_std**2) / 4
        errors = lens.model_errors(kind, typical)
        of_model = (errors**2).sum(0) / stars.mean[kind, typical] ** 2
        variance = (weights @ (sigma_v - mean) ** 2).mean(0) + (of_sheet + of_model) * mean**2
        return np.array([mean, variance**0.5])

    return list(map(of_lens, model.given, model.in_given_order(ratios.T)))
