"""A Markov chain on the fit's own likelihood: the check of the posterior from the Hessian."""

import numpy as np

from lensh0.fit.stages import PixelFit
from lensh0.model.layout import MODEL, log_prior_ratio, within_limits


def sample_fit(fit: PixelFit, steps: int, rng: np.random.Generator) -> np.ndarray:
    """A chain (steps, 11) of lens models, after a burn-in of a tenth as many steps.

    Proposals are Crank-Nicolson steps about the Gaussian, in the flat coordinates. The Gaussian
    only sets how fast the chain mixes: every step renders the image, and the Metropolis rule
    makes the exact posterior its target. The quasars lie exactly on the model's images.
    """
    problem, optimum, posterior = fit.problem, fit.optimum, fit.posterior
    places, depth = problem.model.blocks["positions"], problem.model.depth(optimum.x)
    kept = np.setdiff1d(np.arange(len(problem.free)), np.r_[places])
    root = np.linalg.cholesky(optimum.covariance[np.ix_(kept, kept)])

    rest, n = problem.free[kept[MODEL.stop :]], MODEL.stop
    weighted = optimum.rendering.jacobian[kept[n:]] / problem.variance
    relax = root[n:, n:] @ root[n:, n:].T @ weighted
    slopes = np.linalg.solve(root[:n, :n], optimum.covariance[:n]) @ optimum.rendering.jacobian

    def excess(z: np.ndarray) -> tuple[float, np.ndarray]:
        """ln(posterior / Gaussian) at whitened coordinates, and the lens model there."""
        x, step = optimum.x.copy(), root[:, :n] @ z[:n]
        x[problem.free[kept]] += step
        (x[MODEL],), (x[places],), log_volume = posterior.bend(x[None, MODEL])
        log_weight = float(
            (log_volume + log_prior_ratio(x[None, MODEL], problem.prior, posterior.flexible))[0]
        )
        if not np.isfinite(log_weight) or not np.array_equal(x, within_limits(x)):
            return -np.inf, x[MODEL]
        # Let the galaxies follow the lens model's curve. This is a shear, which keeps volumes.
        linear = optimum.rendering.total + z[:n] @ slopes
        x[rest] += relax @ (linear - problem.model.render(x, problem.widths, depth=depth).total)
        x[rest] += root[n:, n:] @ z[n:]
        if not np.array_equal(x, within_limits(x)):
            return -np.inf, x[MODEL]
        image = problem.model.render(x, problem.widths, depth=depth).total
        return log_weight + (z @ z - problem.cost(x, image)) / 2, x[MODEL]

    z, chain = np.zeros(len(kept)), []
    value, model = excess(z)
    for stride in rng.choice([0.25, 0.6, 1.0], steps + steps // 10):
        trial = np.sqrt(1 - stride**2) * z + stride * rng.standard_normal(len(z))
        trial_value, trial_model = excess(trial)
        if np.log(rng.uniform()) < trial_value - value:
            z, value, model = trial, trial_value, trial_model
        chain.append(model)
    return np.array(chain[-steps:])
