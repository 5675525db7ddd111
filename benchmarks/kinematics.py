"""Dispersions beside Galkin, the population beside hierArc, and its time with many lenses."""

from time import perf_counter

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from hierarc.Likelihood.hierarchy_likelihood import LensLikelihood
from lenstronomy.Cosmo.cosmo_interp import CosmoInterp
from threadpoolctl import threadpool_limits

from benchmarks.timing import seconds
from lensh0.cosmology import jeans
from lensh0.cosmology.population import Population, PopulationModel
from lensh0.outputs.hierarc import hierarc_arguments
from lensh0.study.galkin import APERTURES, galkin_j
from lensh0.study.mock_samples import mock_sample

DRAWS = 4000  # of Galkin's, whose scatter is then about 0.2%
PRIORS = Population(
    mass_sheet={"low": 0.5, "high": 1.5},
    mass_sheet_scatter={"low": 0.001, "high": 0.5, "log": True},
    anisotropy_radius={"low": 0.1, "high": 5, "log": True},
    anisotropy_scatter={"low": 0.01, "high": 1, "log": True},
)


@threadpool_limits.wrap(1)
def dispersion():
    def ours():
        jeans._caught.cache_clear()  # the aperture's own work counts too
        weights = jeans.jeans_weights(jeans.Tracer.hernquist(0.9), APERTURES[:1], "radius", [1.0])
        return weights[0, 0] @ jeans.power_law_speeds(1.2, 2.1)[0]

    def peer(seed=0):
        return galkin_j(APERTURES[0], "radius", 1.0, 0.9, 1.2, 2.1, DRAWS, seed)

    times = {"lensh0_seconds": seconds(ours, 51), "galkin_seconds": seconds(peer, 3)}
    scatter = np.mean([((peer(seed) / ours()) ** 0.5 - 1) ** 2 for seed in range(6)]) ** 0.5
    return times | {
        "galkin_rms": scatter,
        "ratio": times["galkin_seconds"] / times["lensh0_seconds"],
    }


@threadpool_limits.wrap(1)
def population():
    rng = np.random.default_rng(0)
    lenses, numbers = mock_sample(1000, rng, mass_sheet_scatter=0.03), {}
    model, cosmology = (
        PopulationModel(lenses[:7], PRIORS),
        CosmoInterp(FlatLambdaCDM(70, 0.3), 3, 100),
    )
    options = {"anisotropy_sampling": True, "anisotropy_distribution": "GAUSSIAN_SCALED"}
    options |= {"lambda_mst_distribution": "GAUSSIAN"}  # and its default of 50 draws a lens
    peers = [
        LensLikelihood(**hierarc_arguments("a", x, "radius", rng), **options) for x in lenses[:7]
    ]
    point = cosmology, {"lambda_mst": 1, "lambda_mst_sigma": 0.05}, {"a_ani": 1, "a_ani_sigma": 0.1}
    numbers["hierarc_seconds"] = seconds(lambda: [x.lens_log_likelihood(*point) for x in peers])
    numbers["lensh0_seconds"] = seconds(lambda: model.log_likelihood(np.zeros((1, 5))), 51)
    numbers["ratio"] = numbers["hierarc_seconds"] / numbers["lensh0_seconds"]
    for n in (7, 100, 1000):
        start = perf_counter()
        PopulationModel(lenses[:n], PRIORS).fit(rng)
        numbers[f"posterior_seconds_{n}"] = perf_counter() - start
    return numbers
