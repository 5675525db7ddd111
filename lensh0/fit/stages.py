"""Forward-model one lens, starting from the network's posterior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from helpers.failure import LensFailure
from helpers.mixture import Mixture
from helpers.simulation.prior import Prior
from lensh0.fit import checks as verdict
from lensh0.fit.evidence import retune
from lensh0.fit.optimise import TIGHT, Optimum, Problem, optimise
from lensh0.fit.posterior import FitPosterior, posterior_at
from lensh0.model.image import ImageModel, Pixels
from lensh0.model.layout import HOST, LIGHT, MODEL, SKY, normal_prior, within_limits

_STARTS, _ROUNDS = 3, 3


@dataclass(frozen=True, eq=False)
class PixelFit:
    """The outcome of a fit. `doubt` says why it should not be trusted, or is empty."""

    problem: Problem
    optimum: Optimum
    doubt: str
    posterior: FitPosterior

    @property
    def image(self) -> np.ndarray:
        """The best model image (n, n) in e-/s."""
        return self.optimum.rendering.total.reshape(self.problem.model.grid.size, -1)


def _first_guess(problem: Problem, lens: np.ndarray) -> np.ndarray:
    """Typical galaxies behind a lens model (11,), with the fluxes that suit the pixels."""
    model, x = problem.model, np.zeros(problem.model.size)
    x[:SKY] = normal_prior(problem.prior)[0]
    x[MODEL], x[model.blocks["positions"]] = lens, problem.positions.ravel()
    x = within_limits(x)
    galaxies, quasars = [HOST.stop - 1, LIGHT.stop - 1], model.blocks["flux"]
    weight = problem.variance**-0.5
    columns = model.render(x, jacobian=True).jacobian[np.r_[galaxies, quasars]] * weight
    amounts = np.linalg.lstsq(columns.T, problem.data * weight)[0]
    x[galaxies] += np.log(np.maximum(amounts[:2], 0.1))
    x[quasars] = np.maximum(amounts[2:], 0.1)
    return within_limits(x)


def _descend(rough: Problem, lens: np.ndarray, stated: np.ndarray) -> tuple[Problem, Optimum]:
    """Find the quasars, tie them to the lens equation, and then refine model and fit in turn."""
    x = optimise(rough, _first_guess(rough, lens), steps=5, tolerance=10).x
    x = optimise(replace(rough, tie=1e-3), x, steps=4, tolerance=2).x
    problem, x = retune(replace(rough, tie=TIGHT), x, stated)
    if problem.widths:
        problem, x = retune(problem, optimise(problem, x, steps=3, tolerance=1).x, stated)
    problem = replace(problem, guide=None)
    for remaining in range(_ROUNDS - 1, -1, -1):
        steps = 8 if problem.widths and remaining else 25
        optimum = optimise(problem, x, steps, tolerance=0.05 if problem.widths else 0.003)
        if not remaining or (not problem.widths and np.array_equal(problem.variance, stated)):
            break
        new, x = retune(problem, optimum.x, stated)
        if optimum.shortfall < 0.2 and _alike(problem, new):
            break
        problem = new
    return problem, optimum


def _alike(old: Problem, new: Problem) -> bool:
    good = np.isfinite(old.variance)
    ratios = [width / old.widths.get(name, 1e-9) for name, width in new.widths.items()]
    changes = np.abs(np.log([*ratios, np.mean(new.variance[good] / old.variance[good])]))
    return len(old.widths) == len(new.widths) and changes.max() < 0.4


def fit_pixels(
    pixels: Pixels, positions: np.ndarray, network: Mixture, prior: Prior, rng: np.random.Generator
) -> PixelFit:
    """Fit a cutout whose quasars lie near `positions` (k, 2), in arcsec from its centre.

    The network's posterior gives the starting points and a check, and never enters the result.
    A fit that fails or is in doubt is started again from other draws of it.
    """
    data, stated = pixels.image.ravel().astype(float), pixels.noise.ravel().astype(float) ** 2
    nearby = ndimage.uniform_filter(pixels.image.astype(float), 3).ravel()
    loose = stated + (0.05 * nearby) ** 2
    model = ImageModel(pixels, len(positions))
    rough = Problem(model, data, loose, prior, positions, tie=0.03, guide=network)
    fits: list[PixelFit] = []
    for lens in [network.mean, *network.sample(_STARTS - 1, rng)]:
        try:
            with np.errstate(all="ignore"):
                problem, optimum = _descend(rough, lens, stated)
                posterior = posterior_at(problem, optimum, rng)
        except (np.linalg.LinAlgError, ValueError):  # the model left the region where it is finite
            continue
        doubt = verdict.misfit(problem, optimum, stated) or verdict.disagreement(optimum, network)
        fit = PixelFit(problem, optimum, doubt, posterior)
        if not doubt:
            return fit
        fits.append(fit)
        if len(fits) == 2 and fits[0].doubt[:20] == doubt[:20]:
            break
        rough = replace(rough, guide=None)  # it may be the network that misleads
    if not fits:
        raise LensFailure("the pixel fit broke down from every starting point")
    return min(fits, key=lambda fit: ((data - fit.image.ravel()) ** 2 / loose).sum())
