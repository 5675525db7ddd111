"""The paper's route to D_dt: emcee over the 11 lens parameters and the distance."""

from typing import Literal, NamedTuple

import emcee
import numpy as np
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver

from helpers.h0.delays import Delays
from helpers.h0.importance import delay_fit
from helpers.lensing.distances import time_delay_distance
from helpers.lensing.model import is_physical, lenstronomy_kwargs
from helpers.lensing.solver import fermat_differences, match
from helpers.mixture import Mixture
from helpers.simulation.prior import kappa_factor

_LENS = LensModel(["EPL_NUMBA", "SHEAR"])
_SOLVER = LensEquationSolver(_LENS)
_H0_RANGE = np.array([400.0, 20.0])  # km/s/Mpc at the ends of the flat prior on D_dt


class Chain(NamedTuple):
    """Samples of D_dt under a flat prior."""

    ddt: np.ndarray  # (n,) Mpc
    weights: np.ndarray  # (n,)
    lengths: float  # autocorrelation times in the chain; emcee trusts 50


def lenstronomy_images(model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minima and saddles (k, 2) of a model (11,) and their Fermat potentials, by lenstronomy."""
    arguments = lenstronomy_kwargs(model)
    lens = arguments["kwargs_lens"]
    source = (arguments["source_x"], arguments["source_y"])
    with np.errstate(invalid="ignore"):  # it tries angles at which there is no image
        x, y = _SOLVER.image_position_analytical(*source, lens, arrival_time_sort=False)
    xx, xy, _, yy = _LENS.hessian(x, y, lens)
    visible = ((1 - xx) * (1 - yy) < xy**2) | (xx + yy < 2)
    x, y = x[visible], y[visible]
    return np.column_stack([x, y]), _LENS.fermat_potential(x, y, lens, *source)


def lenstronomy_differences(models: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`fermat_differences`, with lenstronomy's analytical solver."""
    out = np.full((len(models), len(positions) - 1), np.nan)
    for i, model in enumerate(models):
        if is_physical(model):
            found, fermat = lenstronomy_images(model)
            if len(found) == len(positions):
                fermat = fermat[match(found[None], positions)[0]]
                out[i] = fermat[1:] - fermat[0]
    return out


def sample_ddt(
    posterior: Mixture,
    delays: Delays,
    rng: np.random.Generator,
    walkers: int = 60,
    steps: int = 750,
    solver: Literal["lenstronomy", "lensh0"] = "lenstronomy",
) -> Chain:
    """Run emcee for one lens, and drop the first third. The defaults make 45,000 calls.

    So does the paper's released code, h0rton, with 180 walkers and 250 steps.
    The delays see (1 - kappa_ext) D_dt. Its coordinate is its pull from each model's best value,
    which straightens a thin ridge.
    """
    differences = lenstronomy_differences if solver == "lenstronomy" else fermat_differences
    low, high = time_delay_distance(delays.z_lens, delays.z_source, _H0_RANGE)

    def log_probability(points: np.ndarray) -> np.ndarray:
        """Rows of the log posterior and the distance."""
        models = np.ascontiguousarray(points[:, :-1])
        pull = points[:, -1]
        best, error, chi2 = delays.best_distance(differences(models, delays.positions))
        distance = best + pull * error
        value = posterior.log_density(models) - (chi2 + pull**2) / 2 + np.log(error)
        allowed = (distance > low) & (distance < high)
        return np.column_stack([np.where(allowed, value, -np.inf), distance])

    guesses = delay_fit(posterior, delays, rng)
    chosen = rng.choice(len(guesses.models), walkers, replace=False, p=guesses.weights)
    start = np.column_stack([guesses.models[chosen], rng.standard_normal(walkers)])
    moves = [(emcee.moves.DEMove(), 0.5), (emcee.moves.DEMove(gamma0=0.15), 0.5)]
    sampler = emcee.EnsembleSampler(*start.shape, log_probability, moves=moves, vectorize=True)
    state = np.random.RandomState(rng.integers(2**32)).get_state()
    sampler.run_mcmc(emcee.State(start, random_state=state), steps, skip_initial_state_check=True)
    chain = sampler.get_blobs(discard=steps // 3)
    time = emcee.autocorr.integrated_time(chain, tol=0)[0]
    factor = rng.normal(*kappa_factor(delays.kappa_ext, delays.kappa_ext_err), chain.size)
    return Chain(chain.ravel() * factor, factor, len(chain) / time)
