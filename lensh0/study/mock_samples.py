"""Samples of lenses with published distances and dispersions, made without pixels."""

import numpy as np

from helpers.distribution import Distribution
from helpers.h0.likelihood import from_gaussians
from lensh0.cosmology import jeans
from lensh0.cosmology.cosmic_distances import Geometry
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.population import Population, PopulationModel
from lensh0.cosmology.predicted_dispersions import from_published
from lensh0.inputs.kinematics import Aperture, Dispersions
from lensh0.inputs.tables.convergence import Convergence

APERTURE = Aperture("box", 1.0, 1.0, 0.7)
_KAPPA_ERROR = 0.025
_SLOPE_ERROR = 0.03
_RADIUS_ERROR = 0.01  # arcsec, of theta_E
_SIZE_ERROR = 0.05  # of r_eff, as a share
_PRIORS = Population(
    mass_sheet=Distribution(low=0.75, high=1.25),
    mass_sheet_scatter=Distribution(low=0.005, high=0.1, log=True),
    anisotropy=Distribution(low=-0.3, high=0.5),
)


def _measured(truth: float, error: float, rng: np.random.Generator) -> tuple[float, float]:
    """A noisy value, and its error."""
    return rng.normal(truth, error), error


def mock_sample(
    n: int,
    rng: np.random.Generator,
    h0: float = 70.0,
    mass_sheet: float = 1.0,
    mass_sheet_scatter: float = 0.0,
    anisotropy: float = 0.0,
    dispersion_error: float = 0.05,
    distance_error: float = 0.05,
) -> list[Constraints]:
    """n power-law lenses with Hernquist's light, for Omega_m = 0.3. The errors are shares."""
    z_lens = rng.uniform(0.25, 0.8, n)
    z_source = rng.uniform(1.2, 2.8, n)
    unit_distances, ratios = Geometry(z_lens, z_source).flat_distances(0.3)
    sheets = rng.normal(mass_sheet, mass_sheet_scatter, n) * (1 - rng.normal(0, _KAPPA_ERROR, n))
    kappa = Convergence.normal(0, _KAPPA_ERROR)
    one = np.ones(1)
    lenses = []
    for i, redshifts in enumerate(zip(z_lens.tolist(), z_source.tolist(), strict=True)):
        theta_E = rng.uniform(0.8, 1.6)
        gamma = rng.normal(2, 0.1)
        r_eff = rng.uniform(0.5, 1.5)
        tracer = jeans.Tracer.hernquist(r_eff)
        weights = jeans.jeans_weights(tracer, (APERTURE,), "constant", anisotropy * one)[0, 0]
        j = weights @ jeans.power_law_speeds(theta_E * one, gamma * one)[0]
        true_sigma_v = jeans.C * (sheets[i] * ratios[i] * j) ** 0.5
        true_ddt = sheets[i] * unit_distances[i] / h0

        # Errors are set by the truth, as an observer's are by the exposure, and not by the noise.
        sigma_v, sigma_v_error = _measured(true_sigma_v, dispersion_error * true_sigma_v, rng)
        ddt, ddt_error = _measured(true_ddt, distance_error * true_ddt, rng)
        radius = _measured(theta_E, _RADIUS_ERROR, rng)
        slope = _measured(gamma, _SLOPE_ERROR, rng)
        size = _measured(r_eff, _SIZE_ERROR * r_eff, rng)
        dispersions = Dispersions((APERTURE,), (sigma_v,), ((sigma_v_error**2,),))
        stars = from_published(dispersions, redshifts, radius, slope, size)
        distance = from_gaussians(ddt * one, ddt_error * one, one, redshifts)
        lenses.append(Constraints(distance, stars, kappa, size[0] / radius[0]))
    return lenses


def rank_of_truth(seed: int, number: int) -> dict[str, float]:
    """The posterior's share below the true H0 and mean sheet, for one sample of 40 lenses.

    The population is drawn from the priors that it is then fitted with.
    """
    rng = np.random.default_rng([seed, number])
    truth = {"h0": 70.0}
    for name in ("mass_sheet", "mass_sheet_scatter", "anisotropy"):
        truth[name] = float(getattr(_PRIORS, name).sample(1, rng)[0])
    samples = PopulationModel(mock_sample(40, rng, **truth), _PRIORS).fit(rng, steps=1200).samples
    return {name: float((samples[name] < truth[name]).mean()) for name in ("h0", "mass_sheet")}
