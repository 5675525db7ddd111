"""One lens modelled the traditional way, by lenstronomy's image likelihood and emcee.

It shares the prior with our fit and nothing else. Fluxes and the sky are solved linearly.
"""

from typing import Any

import emcee
import numpy as np
from lenstronomy.Data.imaging_data import ImageData
from lenstronomy.Data.psf import PSF
from lenstronomy.ImSim.image_linear_solve import ImageLinearFit
from lenstronomy.ImSim.image_model import ImageModel
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LightModel.light_model import LightModel
from lenstronomy.PointSource.point_source import PointSource
from lenstronomy.Util.simulation_util import data_configure_simple

from helpers.h0.paper_sampler import lenstronomy_images
from helpers.lensing.model import PARAMETERS
from helpers.simulation.datasets import Simulation
from helpers.simulation.instrument import flux
from helpers.simulation.lenstronomy_images import lenstronomy_scene
from helpers.simulation.prior import LABELS
from lensh0.fit.priors import log_prior, normal_priors
from lensh0.fit.stages import PixelFit

_SHAPES = ("n_source", "e1_source", "e2_source", "R_light", "n_light", "e1_light", "e2_light")
NAMES = (*PARAMETERS, *_SHAPES)
MODEL = slice(0, len(PARAMETERS))
# The fit's names for _SHAPES.
_HOST = ("ln_n", "e1", "e2")
_LIGHT = ("ln_R", "ln_n", "e1", "e2")
_LOGS = [i for i, name in enumerate(NAMES) if name.startswith(("R_", "n_"))]
_SAMPLES = 3  # along a pixel's side
_CORE = 0.02  # arcsec; a sharper cusp would make the likelihood jump from sample to sample


class LenstronomyFit:
    """The posterior of lenstronomy's own image of a `draw_lenses` row, plus a given noise.

    `noise` is the realisation to add and `errors` its 1 sigma map, both (n, n) in e-/s.
    """

    def __init__(
        self, lens: Any, noise: np.ndarray, errors: np.ndarray, simulation: Simulation
    ) -> None:
        camera = simulation.instrument
        self.prior = simulation.prior
        self.k = int(lens["n_images"])
        frame = data_configure_simple(camera.size, camera.pixel_scale, 1.0, 1.0)
        data = ImageData(**frame, noise_map=errors.astype(float))
        parts = (
            data,
            PSF("PIXEL", kernel_point_source=camera.kernels()[0]),
            LensModel(["EPL_NUMBA", "SHEAR"]),
            LightModel(["SERSIC_ELLIPSE"], profile_kwargs_list=[{"smoothing": _CORE}]),
            LightModel(
                ["SERSIC_ELLIPSE", "UNIFORM"], profile_kwargs_list=[{"smoothing": _CORE}, {}]
            ),
            PointSource(["UNLENSED"]),
        )
        numerics = {"supersampling_factor": _SAMPLES, "point_source_supersampling_factor": _SAMPLES}
        x, y, mu, micro = (
            np.array([lens[f"{name}_{label}"] for label in LABELS[: self.k]])
            for name in ("x", "y", "mu", "microlensing")
        )
        scene = self._scene(dict(lens), x, y, flux(lens["mag_quasar"]) * np.abs(mu) * micro)
        data.update_data(ImageModel(*parts, kwargs_numerics=numerics).image(**scene) + noise)
        self.likelihood = ImageLinearFit(*parts, kwargs_numerics=numerics)

    @staticmethod
    def _scene(lens: dict, x: np.ndarray, y: np.ndarray, fluxes: np.ndarray) -> dict[str, list]:
        scene: dict[str, list] = lenstronomy_scene(lens)
        scene["kwargs_lens_light"].append({"amp": 0.0})
        return scene | {"kwargs_ps": [{"ra_image": x, "dec_image": y, "point_amp": fluxes}]}

    def log_probability(self, point: np.ndarray) -> float:
        """At the 11 lens parameters and the galaxies' 7 shape parameters, up to a constant."""
        x, y = lenstronomy_images(point[MODEL])[0].T
        if len(x) != self.k or point[_LOGS].min() <= 0:
            return -np.inf
        lens = dict(zip(NAMES, point, strict=True)) | {"mag_source": 22, "mag_light": 18}
        scene = self._scene(lens, x, y, np.ones(self.k))
        self.likelihood.reset_point_source_cache()
        pixels = self.likelihood.likelihood_data_given_model(**scene, source_marg=False)[0]
        shapes = point.copy()
        shapes[_LOGS] = np.log(point[_LOGS])
        normal = normal_priors(self.prior)
        priors = [normal["host"][name] for name in _HOST] + [
            normal["light"][name] for name in _LIGHT
        ]
        mean, std = np.array(priors).T[:2]
        pulls = (shapes[MODEL.stop :] - mean) / std
        galaxies = -(pulls**2).sum() / 2 - shapes[_LOGS[1:]].sum()  # with the logarithms' Jacobian
        return float(pixels + log_prior(point[None, MODEL], self.prior)[0] + galaxies)

    def sample(
        self, fit: PixelFit, steps: int, rng: np.random.Generator, walkers: int = 40
    ) -> tuple[np.ndarray, float]:
        """The second half (n, 11) of a chain, and its length in autocorrelation times.

        The walkers start from our `fit`, with its errors made half as large again.
        """
        parameters = fit.lens.parameters
        band = fit.lens.bands[0]
        rows = [*fit.posterior.rows[MODEL], *(parameters.row(band.host, name) for name in _HOST)]
        rows += [parameters.row(band.galaxies[0].profiles[0], name) for name in _LIGHT]
        covariance = 1.5**2 * fit.optimum.covariance[np.ix_(rows, rows)]
        start = rng.multivariate_normal(parameters.values[rows], covariance, walkers)
        start[:, MODEL] = fit.posterior.bend(start[:, MODEL])[0]
        start[:, _LOGS] = np.exp(start[:, _LOGS])
        moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.DEMove(gamma0=0.2), 0.3)]
        sampler = emcee.EnsembleSampler(*start.shape, self.log_probability, moves=moves)
        state = emcee.State(
            start, random_state=np.random.RandomState(rng.integers(2**32)).get_state()
        )
        sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=steps // 2)[..., MODEL]
        time = emcee.autocorr.integrated_time(chain, tol=0).max()
        return chain.reshape(-1, MODEL.stop), float(len(chain) / time)
