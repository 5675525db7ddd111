"""H0 together with the lens population: its priors, and its posterior for one family of mass."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy.special import ndtr

from helpers.distribution import Distribution
from helpers.files import InputError
from helpers.h0.joint import H0_PRIOR, H0Posterior
from helpers.h0.likelihood import DdtLikelihood
from helpers.settings import Settings
from lensh0.cosmology import converged_chain as sampling
from lensh0.cosmology import slopes
from lensh0.cosmology.disclosure import BLINDED, Revealing
from lensh0.cosmology.edges import edge_warning
from lensh0.cosmology.hierarchy import SHARED, Hierarchy
from lensh0.cosmology.jeans import Anisotropy
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.predicted_dispersions import ANISOTROPIES

_DOMAINS = {
    "h0": (1, np.inf),
    "gamma_mean": (1, 3),
    "gamma_scatter": (1e-3, 1),
    "omega_m": (0.01, 1),
    "w": (-5, 0.3),
    "omega_k": (-1, 1),
    "kappa_ext": (-1, 0.9),
    "distance_scatter": (0, 1),
    "mass_sheet": (0.1, 3),
    "mass_sheet_scatter": (0, 2),
    "mass_sheet_slope": (-5, 5),
    "anisotropy": tuple(ANISOTROPIES["constant"][[0, -1]]),
    "anisotropy_radius": tuple(ANISOTROPIES["radius"][[0, -1]]),
    "anisotropy_scatter": (0, 2),
    "shape_slope": (-2, 2),
    "dispersion_error": (0, 1),
    **dict.fromkeys(SHARED, (-np.inf, np.inf)),
}
_FIXED = dict.fromkeys(_DOMAINS, 0.0) | {"w": -1.0, "mass_sheet": 1.0}
# TDCOSMO (2025) has sigma_t / sigma_r from 0.87 to 1.12, and beta is 1 minus the square of that.
DEFAULT_ANISOTROPY = Distribution(low=-0.254, high=0.243)
SLOPE_KEYS = ("gamma_mean", "gamma_scatter")
_PRIOR_LEADS = 0.7  # the sheet's error over its prior's, above which the result says so


def _is_free(prior: Distribution | None) -> bool:
    return prior is not None and prior.std != 0 and prior.bounds[0] < prior.bounds[1]


def _middle(prior: Distribution) -> float:
    return float(prior.quantile(np.array(0.5)))


class Population(Settings):
    """Priors on the population. In a run, the keys that are not named take that run's defaults.

    Each lens's internal sheet is normal about mass_sheet + mass_sheet_slope (r_eff / theta_E - 1).
    Dispersions are used unless `mass_sheet` is fixed.
    """

    gamma_mean: Distribution = Distribution(low=1.6, high=2.4)
    gamma_scatter: Distribution = Distribution(low=0.02, high=0.25)
    omega_m: Distribution | None = None
    kappa_ext: Distribution | None = None  # a mean convergence, on top of each lens's own
    mass_sheet: Distribution | None = None  # lambda, which scales every delay; 1 is no sheet
    mass_sheet_scatter: Distribution | None = None
    mass_sheet_slope: Distribution | None = None
    anisotropy: Distribution | None = None  # a constant beta; DEFAULT_ANISOTROPY if none is given
    anisotropy_radius: Distribution | None = None  # Osipkov and Merritt's r_ani / r_eff
    anisotropy_scatter: Distribution | None = None  # absolute for beta, relative for the radius
    dispersion_error: dict[str, Distribution] | None = None  # added fraction, by survey
    w: Distribution | None = None
    omega_k: Distribution | None = None
    shape_slope: Distribution | None = None  # sigma^2 is a sphere's times q to this power
    distance_scatter: Distribution | None = None  # of D_dt, as a fraction, beyond its uncertainty
    outlier_fraction: float | None = Field(default=None, ge=0, le=0.5)  # of all measurements

    @model_validator(mode="after")
    def _one_anisotropy(self) -> Self:
        if self.anisotropy and self.anisotropy_radius:
            raise ValueError("give anisotropy or anisotropy_radius, not both")
        return self

    @property
    def named(self) -> dict[str, Any]:
        """The keys that were given, with their values."""
        return {
            key: value for key, value in self if key in self.model_fields_set and value is not None
        }

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed. The other keys stay named, or not."""
        return self.checked(self.named | changes, type(self).__name__)

    @property
    def uses_dispersions(self) -> bool:
        """Whether the mass sheet is free, for them to measure."""
        return _is_free(self.mass_sheet)

    @property
    def has_scatter(self) -> bool:
        """Whether the lenses' sheets scatter."""
        prior = self.mass_sheet_scatter
        return prior is not None and (_is_free(prior) or _middle(prior) != 0)

    @property
    def has_slopes(self) -> bool:
        """Whether it names the mean or the scatter of gamma, to which the lenses are reweighted."""
        return not self.named.keys().isdisjoint(SLOPE_KEYS)

    @property
    def described(self) -> dict[str, Any]:
        """The named keys, ready for JSON."""
        return self.model_dump(mode="json", include=set(self.named), exclude_none=True)

    @property
    def sheet_in_words(self) -> str:
        """What it assumes of the mass sheet."""
        sheet = _middle(self.mass_sheet) if self.mass_sheet else 1.0
        if self.uses_dispersions:
            return "a free mass sheet"
        if sheet != 1:
            return f"a mass sheet that is fixed at {sheet:g}"
        if self.has_scatter or _is_free(self.mass_sheet_slope):
            return "no mass sheet on average"
        return "no mass sheet"

    @property
    def assumptions(self) -> str:
        """The sheet, and whatever else scales H0 and is fixed at an unusual value, in words."""
        clauses = [self.sheet_in_words]
        for name, prior in self:
            if name == "mass_sheet" or not isinstance(prior, Distribution) or _is_free(prior):
                continue
            if _middle(prior) != _FIXED[name] or name.startswith("anisotropy"):
                clauses.append(f"{name} is fixed at {_middle(prior):g}")
        return ", and that ".join(clauses)

    @property
    def anisotropy_kind(self) -> Anisotropy:
        """Which of the two it describes."""
        return "radius" if self.anisotropy_radius else "constant"


@dataclass(frozen=True, eq=False)
class PopulationFit:
    """Posterior samples, one column for each free parameter, and reasons for caution."""

    samples: pd.DataFrame
    warnings: list[str]
    log_evidence: float = np.nan  # unless the chain had a given length

    @property
    def h0(self) -> H0Posterior:
        """The marginal posterior of H0, as a histogram. Its `influence` is empty."""
        density, edges = np.histogram(self.samples["h0"], 60, density=True)
        h0 = (edges[1:] + edges[:-1]) / 2
        return H0Posterior(h0, density / np.trapezoid(density, h0), np.empty(0))


def _sort_key(lens: Constraints) -> tuple[float, ...]:
    return (lens.distance.centre if lens.distance else 0, *lens.redshifts)


def _domain(name: str) -> tuple[float, float]:
    """The values between which a parameter has a meaning."""
    return _DOMAINS["dispersion_error" if name.startswith("dispersion_error") else name]


class PopulationModel:
    """Some lenses under a population's priors. Parameters that no lens depends on are left out.

    A key that is None stays fixed. `interim` is the prior on gamma of the lenses' analysis;
    without it they are not reweighted.
    """

    def __init__(
        self,
        lenses: Sequence[Constraints],
        population: Population,
        interim: Distribution | None = None,
        omega_m: float = 0.3,
        h0_prior: tuple[float, float] = H0_PRIOR,
    ) -> None:
        self.given = list(lenses)
        # In a fixed order, so that not even rounding depends on the catalogue's.
        self._order = sorted(range(len(lenses)), key=lambda i: _sort_key(lenses[i]))
        self.lenses = [lenses[i] for i in self._order]
        self.population = population
        self.interim = interim
        self.hierarchy = Hierarchy(
            self.lenses, population.anisotropy_kind, interim, population.outlier_fraction or 0.0
        )
        priors = {"h0": Distribution(low=h0_prior[0], high=h0_prior[1]), **self._priors()}
        self.priors = {name: prior for name, prior in priors.items() if _is_free(prior)}
        self.fixed = _FIXED | {"omega_m": omega_m}
        for name, prior in priors.items():
            low, high = _domain(name)
            self.fixed[name] = _middle(prior)
            if not low <= self.fixed[name] <= high:
                raise InputError(f"the prior of {name} must lie mostly within {low:g} to {high:g}")

    def _priors(self) -> dict[str, Distribution]:
        """Of every parameter but H0 that some lens depends on."""
        priors = {name: prior for name, prior in self.population if prior is not None}
        priors.pop("outlier_fraction", None)
        shared_errors = np.array([lens.shared_errors for lens in self.lenses])
        for name, errors in zip(SHARED, shared_errors.T, strict=True):
            if errors.any():
                priors[name] = Distribution(mean=0, std=1)
        surveys = {lens.kinematics.survey for lens in self.lenses if lens.kinematics}
        for survey, prior in priors.pop("dispersion_error", {}).items():
            if survey in surveys:
                priors[f"dispersion_error_{survey}"] = prior
        if self.population.anisotropy_kind == "constant":
            priors.setdefault("anisotropy", DEFAULT_ANISOTROPY)
        idle = []  # how the names of the other parameters begin
        if not surveys:
            idle.append("anisotropy")
        if self.interim is None:
            idle.append("gamma")
        if all(lens.axis_ratio == 1 for lens in self.lenses if lens.kinematics):
            idle.append("shape")
        return {name: prior for name, prior in priors.items() if not name.startswith(tuple(idle))}

    def in_given_order(self, rows: np.ndarray) -> np.ndarray:
        """An array with a row for each of `lenses`, rearranged to have one for each of `given`."""
        return rows[np.argsort(self._order)]

    def complete(self, free: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Some parameters' m values, with those of all the others."""
        m = len(next(iter(free.values())))
        return {name: np.full(m, value) for name, value in self.fixed.items()} | dict(free)

    def thinned(self, samples: pd.DataFrame) -> dict[str, np.ndarray]:
        """All the parameters at about 200 of a posterior's samples."""
        some = samples[list(self.priors)].iloc[:: max(1, len(samples) // 200)]
        return self.complete({str(name): values.to_numpy() for name, values in some.items()})

    def outlier_probabilities(self, samples: pd.DataFrame) -> np.ndarray:
        """(n, 3): that each given lens is an outlier, that its distance is, and its dispersions."""
        cases = self.hierarchy.cases(self.thinned(samples))
        _, distance, stars, both = (cases / cases.sum(-1, keepdims=True)).mean(0).T
        probabilities = np.column_stack([distance + stars + both, distance + both, stars + both])
        return self.in_given_order(probabilities)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters at points (m, d), whose prior is a unit normal."""
        shares = ndtr(points.T).clip(1e-12, 1 - 1e-12)
        return {
            name: prior.quantile(share)
            for (name, prior), share in zip(self.priors.items(), shares, strict=True)
        }

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """Of all the lenses, at such points; (m,)."""
        free = self.values(points)
        inside = np.ones(len(points), bool)
        for name, values in free.items():
            free[name] = values.clip(*_domain(name))
            inside &= free[name] == values
        total = self.hierarchy.log_likelihoods(self.complete(free)).sum(1)
        return np.where(inside, total, -np.inf)

    def fit(self, rng: np.random.Generator, steps: int | None = None) -> PopulationFit:
        """Sample the posterior, until the chain has converged or for a number of `steps`."""
        try:
            chain = sampling.sample(self.log_likelihood, len(self.priors), rng, steps)
        except ValueError as error:
            raise InputError(
                f"no population within the priors suits the lenses: {error}"
            ) from error
        if steps:
            points, log_evidence = chain.samples, np.nan
        else:
            points, log_evidence = sampling.refined(self.log_likelihood, chain, rng)
        samples = pd.DataFrame(self.values(points))
        doubts = [self._degenerate(samples), self._loose_sheet(samples), *self._edges(points)]
        warnings = [doubt for doubt in doubts if doubt]
        if not chain.converged:
            warnings.append(
                f"the population's chain has not converged: it lasts only {chain.times:.0f} "
                "autocorrelation times"
            )
        return PopulationFit(samples, warnings, log_evidence)

    def _edges(self, points: np.ndarray) -> Iterator[str]:
        """Each parameter's `edge_warning`, for the posterior's `points` (n, d)."""
        for (name, prior), column in zip(self.priors.items(), points.T, strict=True):
            if name not in ("h0", *SHARED):  # H0's edge is checked with or without a population
                text = edge_warning(name, prior, _domain(name), column)
                yield Revealing(text) if name in BLINDED else text

    def _degenerate(self, samples: pd.DataFrame) -> str:
        """A warning if reweighting to the population's gamma leaves too few models, or ""."""
        if self.interim is None:
            return ""
        medians = {str(name): np.array([value]) for name, value in samples.median().items()}
        parameters = self.complete(medians)
        (ddt,), _ = self.hierarchy.distances(parameters)
        ddt *= parameters["mass_sheet"]
        ddt *= [1 - lens.kappa.moments[0] for lens in self.lenses]
        ddt = ddt[[lens.distance is not None for lens in self.lenses]]
        distances = [lens.distance for lens in self.lenses if lens.distance]
        mean, scatter = parameters["gamma_mean"][0], parameters["gamma_scatter"][0]
        count = slopes.degenerate(distances, ddt, self.interim, mean, scatter)
        if not count:
            return ""
        return (
            f"the importance weights of {count} of {len(distances)} lenses have degenerated: the "
            "population is too far from the prior on gamma that they were analysed under"
        )

    def _loose_sheet(self, samples: pd.DataFrame) -> str:
        """A warning if the data say little of a free mass sheet, or ""."""
        if "mass_sheet" not in self.priors:
            return ""
        if not any(lens.kinematics for lens in self.lenses):
            return "the mass sheet is held only by its prior, since no lens has a dispersion"
        prior = self.priors["mass_sheet"].quantile(np.linspace(0.001, 0.999, 500))
        if samples["mass_sheet"].std() > _PRIOR_LEADS * prior.std():
            return "the mass sheet is held mostly by its prior: the dispersions say little"
        return ""


def fit_population(
    likelihoods: Sequence[DdtLikelihood],
    interim: Distribution,
    rng: np.random.Generator,
    population: Population | None = None,
    omega_m: float = 0.3,
    h0_prior: tuple[float, float] = H0_PRIOR,
    steps: int | None = None,
) -> PopulationFit:
    """Sample H0 and the population from distances alone, as `PopulationModel` does."""
    slopes.check_reweighting(likelihoods, interim)
    lenses = [Constraints(likelihood) for likelihood in likelihoods]
    model = PopulationModel(lenses, population or Population(), interim, omega_m, h0_prior)
    return model.fit(rng, steps)
