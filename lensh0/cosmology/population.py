"""H0 together with the lens population: the paper's importance-weighted hierarchical equation.

Each lens was analysed under an interim prior on gamma. Under a population N(mean, scatter) its
likelihood gains the posterior average of (population / interim prior). At each D_dt the posterior
of gamma is taken to be normal, which gives that average in closed form.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import emcee
import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from helpers.distribution import Distribution
from helpers.files import InputError
from helpers.h0.joint import H0_PRIOR, H0Posterior, joint_h0, unit_distances
from helpers.h0.likelihood import NODES, SPAN, DdtLikelihood, log_tail
from helpers.settings import Settings

_FEW = 20  # effective lens models below which a lens's weights have degenerated
_DOMAINS = {
    "h0": (1, np.inf),
    "gamma_mean": (1, 3),
    "gamma_scatter": (1e-3, 1),
    "omega_m": (0.01, 1),
    "kappa_ext": (-1, 0.9),
    "mass_sheet": (0.1, 3),
}


class Population(Settings):
    """Priors on the population. A key that is None stays fixed."""

    gamma_mean: Distribution = Distribution(low=1.6, high=2.4)
    gamma_scatter: Distribution = Distribution(low=0.02, high=0.25)
    omega_m: Distribution | None = None
    kappa_ext: Distribution | None = None  # a mean convergence, on top of each lens's own
    mass_sheet: Distribution | None = None  # lambda, which scales every delay; 1 is no sheet


@dataclass(frozen=True, eq=False)
class PopulationFit:
    """Posterior samples, one column for each free parameter, and reasons for caution."""

    samples: pd.DataFrame
    warnings: list[str]

    @property
    def h0(self) -> H0Posterior:
        """The marginal posterior of H0, as a histogram. Its `influence` is empty."""
        density, edges = np.histogram(self.samples["h0"], 60, density=True)
        h0, density = (edges[1:] + edges[:-1]) / 2, density.astype(float)
        return H0Posterior(h0, density / np.trapezoid(density, h0), np.empty(0))


class _Ensemble:
    """The D_dt likelihoods of n lenses as one table, interpolated for all of them at once."""

    def __init__(self, likelihoods: Sequence[DdtLikelihood], interim: Distribution) -> None:
        if interim.log or not interim.std or any(lens.slope is None for lens in likelihoods):
            raise InputError("reweighting needs lenses analysed under a normal prior on gamma")
        lenses = sorted(likelihoods, key=lambda lens: (lens.centre, lens.width))
        self.lenses, self.mean, self.variance = lenses, interim.mean, interim.std**2
        self.centre, self.width, self.tail, self.samples = np.array(
            [(lens.centre, lens.width, lens.tail, lens.effective_samples) for lens in lenses]
        ).T
        tables = np.array([np.vstack([lens.table, lens.slope]) for lens in lenses])  # type: ignore[list-item]
        self.tables = tables.transpose(1, 0, 2).reshape(3, -1)
        self.first, self.reach = NODES * np.arange(len(lenses)), np.arcsinh(SPAN / self.width)

    def at(self, ddt: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each lens's log likelihood at its distance (n,), and gamma's mean and variance there."""
        pull = (np.log(ddt) - self.centre) / self.width
        place = ((np.arcsinh(pull) / self.reach + 1) * (NODES - 1) / 2).clip(0, NODES - 1.001)
        index, share = self.first + place.astype(int), place % 1
        core, mean, variance = (t[index] * (1 - share) + t[index + 1] * share for t in self.tables)
        log_likelihood = np.logaddexp(core, log_tail(pull, self.tail))
        return log_likelihood, mean, np.minimum(variance, 0.95 * self.variance)

    def log_weight(
        self, mean: np.ndarray, variance: np.ndarray, mu: float, sigma: float, power: int = 1
    ) -> np.ndarray:
        """ln of the average of (population / interim)^power over gamma ~ N(mean, variance)."""
        new, old = mu - mean, self.mean - mean
        precision = np.maximum(1 / variance + power * (sigma**-2 - 1 / self.variance), 1e-6)
        linear = power * (new / sigma**2 - old / self.variance)
        constant = np.log(self.variance / sigma**2) - new**2 / sigma**2 + old**2 / self.variance
        return (power * constant + linear**2 / precision - np.log(precision * variance)) / 2

    def log_likelihood(self, ddt: np.ndarray, mu: float, sigma: float) -> float:
        """The lenses' summed log likelihood at distances (n,) in Mpc, for gamma ~ N(mu, sigma)."""
        plain, mean, variance = self.at(ddt)
        return float((plain + self.log_weight(mean, variance, mu, sigma)).sum())


def slope_sensitivity(
    likelihoods: Sequence[DdtLikelihood],
    interim: Distribution,
    shift: float,
    omega_m: float = 0.3,
    h0_prior: tuple[float, float] = H0_PRIOR,
) -> float:
    """How far the joint H0 (km/s/Mpc) moves if the prior's mean of gamma moves by `shift`."""
    ensemble = _Ensemble(likelihoods, interim)
    distances, h0 = unit_distances(ensemble.lenses, omega_m), np.linspace(*h0_prior, 801)
    means = []
    for mu in (ensemble.mean, ensemble.mean + shift):  # type: ignore[operator]
        total = np.array([ensemble.log_likelihood(distances / h, mu, interim.std) for h in h0])  # type: ignore[arg-type]
        means.append(np.average(h0, weights=np.exp(total - total.max())))
    return float(means[1] - means[0])


def fit_population(
    likelihoods: Sequence[DdtLikelihood],
    interim: Distribution,
    rng: np.random.Generator,
    population: Population | None = None,
    omega_m: float = 0.3,
    h0_prior: tuple[float, float] = H0_PRIOR,
    steps: int = 1500,
) -> PopulationFit:
    """Sample H0 and the population with emcee. `interim` is the prior on gamma of the analysis."""
    ensemble = _Ensemble(likelihoods, interim)
    given = {
        "h0": Distribution(low=h0_prior[0], high=h0_prior[1]),
        **dict(population or Population()),
    }
    given = {name: prior for name, prior in given.items() if prior is not None}
    priors = {k: p for k, p in given.items() if p.std != 0 and p.bounds[0] < p.bounds[1]}
    fixed = {"omega_m": omega_m, "kappa_ext": 0.0, "mass_sheet": 1.0}
    fixed |= {name: float(given[name].sample(1, rng)[0]) for name in given if name not in priors}
    grid = np.linspace(0.1, 1, 19) ** 2 if "omega_m" in given else omega_m * np.array([0.99, 1])
    distances = CubicSpline(grid, [unit_distances(ensemble.lenses, value) for value in grid])

    def unpack(point: np.ndarray) -> tuple[np.ndarray, float, float]:
        p = fixed | dict(zip(priors, point, strict=True))
        ddt = distances(p["omega_m"]) * (1 - p["kappa_ext"]) * p["mass_sheet"] / p["h0"]
        return ddt, p["gamma_mean"], p["gamma_scatter"]

    def log_probability(point: np.ndarray) -> float:
        total = sum(
            prior.log_density(value) if _DOMAINS[name][0] <= value <= _DOMAINS[name][1] else -np.inf
            for (name, prior), value in zip(priors.items(), point, strict=True)
        )
        return (
            float(total + ensemble.log_likelihood(*unpack(point))) if total > -np.inf else -np.inf
        )

    walkers = 4 * len(priors) + 4
    start = np.column_stack([prior.sample(40 * walkers, rng) for prior in priors.values()])
    plain = joint_h0(likelihoods, omega_m, h0_prior).summary()
    start[:, 0] = rng.normal(plain["h0_mean"], plain["h0_std"] + 2, len(start))
    scores = np.array([log_probability(point) for point in start])
    if np.isfinite(scores).sum() < walkers:
        raise InputError(f"the population's priors must lie mostly within {_DOMAINS}")
    sampler = emcee.EnsembleSampler(
        walkers, len(priors), log_probability, moves=emcee.moves.DEMove()
    )
    state = np.random.RandomState(rng.integers(2**32)).get_state()
    sampler.run_mcmc(emcee.State(start[np.argsort(-scores)[:walkers]], random_state=state), steps)
    chain, warnings = sampler.get_chain(discard=steps // 3), []
    if len(chain) < 30 * emcee.autocorr.integrated_time(chain, tol=0).max():
        warnings.append("the population's chain is shorter than 30 autocorrelation times")
    samples = pd.DataFrame(chain.reshape(-1, len(priors)), columns=list(priors))
    if few := _degenerate(ensemble, *unpack(samples.median().to_numpy())):
        warnings.append(
            f"the importance weights of {few} of {len(likelihoods)} lenses have degenerated: the "
            "population is too far from the prior on gamma that the network was trained with"
        )
    return PopulationFit(samples, warnings)


def _degenerate(ensemble: _Ensemble, ddt: np.ndarray, mu: float, sigma: float) -> int:
    """How many lenses the reweighting leaves with under 20 effective samples; 0 if under 5%."""
    _, mean, variance = ensemble.at(ddt)
    first, second = (ensemble.log_weight(mean, variance, mu, sigma, power) for power in (1, 2))
    # Models far out in the interim posterior were seldom drawn, whatever their weights.
    reach = np.exp(-0.5 * ((np.log(ddt) - ensemble.centre) / ensemble.width) ** 2)
    few = int((ensemble.samples * np.exp(2 * first - second) * np.sqrt(reach) < _FEW).sum())
    return few if few > 0.05 * len(ddt) else 0
