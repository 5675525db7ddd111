"""Markov chains on the fit's own likelihood: the checks of the posterior from the Hessian."""

import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
from emcee.autocorr import integrated_time

import lensh0
from helpers.lensing.model import PARAMETERS, R_SOURCE
from helpers.mixture import weighted_moments
from helpers.simulation.prior import Prior, draw_lenses
from lensh0.fit.posterior.faint_rings import images_near, light_rows
from lensh0.fit.posterior.variants import draws_of
from lensh0.fit.solve.optimise import cost
from lensh0.mocks.drizzle import observe_drizzled
from lensh0.mocks.observations import as_observations
from lensh0.model.deflectors import CENTRE
from lensh0.study.profiles import Study


def sample_fit(fit, steps, rng):
    """A chain (steps, 11) of a fit of the paper's lens, after a burn-in of a tenth as many steps.

    Proposals are Crank-Nicolson steps about the Gaussian, in the flat coordinates. The Gaussian
    only sets how fast the chain mixes: every step renders the image, and the Metropolis rule
    makes the exact posterior its target. The quasars lie exactly on the model's images.
    """
    lens, posterior, covariance = fit.lens, fit.posterior, fit.optimum.covariance
    p, band, rendering, n = (
        lens.parameters,
        lens.bands[0],
        fit.optimum.renderings[0],
        len(PARAMETERS),
    )
    if len(lens.bands) > 1 or band.blocks or len(posterior.rows) > n:
        raise ValueError("the chain needs a fit of one band, with no part beyond the paper's")
    rows, rest = posterior.rows, light_rows(lens, posterior.rows)
    root = np.linalg.cholesky(covariance[np.ix_(np.r_[rows, rest], np.r_[rows, rest])])
    jacobian = rendering.jacobian[np.argsort(rendering.rows)]
    relax = root[n:, n:] @ root[n:, n:].T @ (jacobian[rest] / band.variance)
    by_draw = np.linalg.solve(root[:n, :n], covariance[rows]) @ jacobian
    places = np.array([p.rows[block].start for block in band.quasars])

    def excess(z):
        """ln(posterior / Gaussian) at whitened coordinates, and the lens model there."""
        x = p.values.copy()
        x[np.r_[rows, rest]] += root[:, :n] @ z[:n]
        (model,), (images,), log_volume = posterior.bend(x[None, rows])
        x[rows], x[places], x[places + 1] = model, images.real, images.imag
        x[p.rows[band.galaxies[0].centre]] = x[p.rows[CENTRE]]
        log_weight = float((log_volume + posterior.log_prior_ratio(model[None]))[0])
        if not np.isfinite(log_weight) or not np.array_equal(x, p.at(x).values):
            return -np.inf, model
        # Let the galaxies follow the lens model's curve. This is a shear, which keeps volumes.
        linear = rendering.total + z[:n] @ by_draw
        x[rest] += relax @ (linear - images_near(fit.optimum, x[None])[0]) + root[n:, n:] @ z[n:]
        if not np.array_equal(x, p.at(x).values):
            return -np.inf, model
        trial = lens.replace(parameters=p.at(x))
        return log_weight + (z @ z - cost(trial, trial.render())) / 2, model

    z, chain = np.zeros(len(root)), []
    value, model = excess(z)
    for stride in rng.choice([0.25, 0.6, 1.0], steps + steps // 10):
        trial = np.sqrt(1 - stride**2) * z + stride * rng.standard_normal(len(z))
        trial_value, trial_model = excess(trial)
        if np.log(rng.uniform()) < trial_value - value:
            z, value, model = trial, trial_value, trial_model
        chain.append(model)
    models = np.array(chain[-steps:])
    models[:, R_SOURCE] = np.exp(models[:, R_SOURCE])
    return models


def sample_log_probability(fit, steps, rng):
    """A chain of the public `log_probability`, as a table of models (steps, p) of the mass.

    The proposals are those of `sample_fit`, in all the free parameters. Two in three move the
    mass, with the light following it, and the third moves the light alone.
    """
    best, posterior = fit.parameters, fit._fit.posterior
    mass, radius = np.array([name in posterior.names for name in best.index]), R_SOURCE
    scale = np.where(best.index == "R_source", best, 1)
    root = np.linalg.cholesky(fit.covariance.to_numpy() / scale / scale[:, None])
    assert list(best.index[mass]) == list(posterior.names) and mass[: mass.sum()].all()
    centre = posterior.parameters.values[posterior.rows]

    def excess(z):
        step = root @ z
        (point,), _, (log_volume,) = posterior.bend((centre + step[mass])[None])
        step[mass] = point - centre
        x = best + step
        x["R_source"] = np.exp(point[radius])
        density = fit.log_probability(x) + point[radius] + log_volume
        return density + z @ z / 2, posterior.models(point[None])[0]

    z, chain = np.zeros(len(root)), []
    value, model = excess(z)
    for i, stride in enumerate(rng.choice([0.6, 1.0], steps + steps // 10)):
        stride = stride * (mass if i % 3 else ~mass)
        trial = np.sqrt(1 - stride**2) * z + stride * rng.standard_normal(len(z))
        trial_value, trial_model = excess(trial)
        if np.log(rng.uniform()) < trial_value - value:
            z, value, model = trial, trial_value, trial_model
        chain.append(model)
    return np.array(chain[-steps:])


def flexible_chain(steps):
    """Fit a drizzled quad with a clumpy host and a wrong PSF, and hold its baseline to a chain.

    The lens galaxy is given one Sersic profile, as the mock has. Two would trade with each other
    along a curve, on which these proposals hardly move.
    """
    lenses = draw_lenses(Prior(clumpiness={"low": 0.15, "high": 0.2}), 40, 5)
    sample, psfs = observe_drizzled(lenses.query("n_images == 4").sort_values("mag_source")[3:4])
    model = {"alternatives": False, "multipoles": False, "search": False}
    with patch("lensh0.fit.select.rough.with_envelopes", lambda optimum: optimum):
        fit = lensh0.fit_lens(as_observations(sample, psfs=psfs)[0], model)
    posterior, rng = fit._fit.posterior, np.random.default_rng(0)
    assert fit.summary["flexible"]
    draws, chain = draws_of(fit._fit.variants), sample_log_probability(fit, steps, rng)
    ours = np.c_[draws.models, draws.fermat]
    mean, covariance = weighted_moments(ours, draws.weights)
    chain, names = np.c_[chain, posterior.fermat(chain)], [*posterior.names, *"BCD"]
    shifts = (mean - chain.mean(0)) / chain.std(0)
    widths = np.diag(covariance) ** 0.5 / chain.std(0)
    return {
        "lengths": steps / integrated_time(chain[:, None], quiet=True).max(),
        "shifts": dict(zip(names, shifts, strict=True)),
        "widths": dict(zip(names, widths, strict=True)),
    }


if __name__ == "__main__":
    numbers = flexible_chain(int(sys.argv[1]))
    Study("figures").record("flexible_chain", numbers)
    print(pd.DataFrame(numbers).round(2))
