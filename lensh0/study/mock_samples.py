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
_KAPPA_ERROR, _SLOPE_ERROR, _RADIUS_ERROR, _SIZE_ERROR = 0.025, 0.03, 0.01, 0.05
_PRIORS = Population(
    mass_sheet=Distribution(low=0.75, high=1.25),
    mass_sheet_scatter=Distribution(low=0.005, high=0.1, log=True),
    anisotropy=Distribution(low=-0.3, high=0.5),
)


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
    z_lens, z_source = rng.uniform(0.25, 0.8, n), rng.uniform(1.2, 2.8, n)
    unit, ratio = Geometry(z_lens, z_source).distances(*np.array([[0.3], [-1], [0]]))
    sheets = rng.normal(mass_sheet, mass_sheet_scatter, n) * (1 - rng.normal(0, _KAPPA_ERROR, n))
    lenses, one = [], np.ones(1)
    for i, redshifts in enumerate(zip(z_lens.tolist(), z_source.tolist(), strict=True)):
        theta_E, gamma, r_eff = rng.uniform(0.8, 1.6), rng.normal(2, 0.1), rng.uniform(0.5, 1.5)
        tracer = jeans.Tracer.hernquist(r_eff)
        weights = jeans.jeans_weights(tracer, (APERTURE,), "constant", anisotropy * one)[0, 0]
        j = weights @ jeans.power_law_speeds(theta_E * one, gamma * one)[0]
        sigma_v = jeans.C * (sheets[i] * ratio[0, i] * j) ** 0.5
        ddt = sheets[i] * unit[0, i] / h0
        # Errors are set by the truth, as an observer's are by the exposure, and not by the noise.
        errors = [dispersion_error * sigma_v, distance_error * ddt, _RADIUS_ERROR, _SLOPE_ERROR]
        errors.append(_SIZE_ERROR * r_eff)
        seen = rng.normal([sigma_v, ddt, theta_E, gamma, r_eff], errors).tolist()
        dispersions = Dispersions((APERTURE,), (seen[0],), ((errors[0] ** 2,),))
        stars = from_published(dispersions, redshifts, *zip(seen[2:], errors[2:], strict=True))
        distance = from_gaussians(seen[1] * one, errors[1] * one, one, redshifts)
        kappa = Convergence.normal(0, _KAPPA_ERROR)
        lenses.append(Constraints(distance, stars, kappa, seen[4] / seen[2]))
    return lenses


def rank_of_truth(seed: int, number: int) -> dict[str, float]:
    """The posterior's share below the true H0 and mean sheet, for one sample of 40 lenses.

    The population is drawn from the priors that it is then fitted with.
    """
    rng, truth = np.random.default_rng([seed, number]), {"h0": 70.0}
    for name in ("mass_sheet", "mass_sheet_scatter", "anisotropy"):
        truth[name] = float(getattr(_PRIORS, name).sample(1, rng)[0])
    samples = PopulationModel(mock_sample(40, rng, **truth), _PRIORS).fit(rng, steps=1200).samples
    return {name: float((samples[name] < truth[name]).mean()) for name in ("h0", "mass_sheet")}
