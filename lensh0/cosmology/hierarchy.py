"""The likelihood of a population of lenses (Birrer et al. 2020).

A lens's sheet is lambda = lambda_int (1 - kappa_ext). Its model's distance is lambda D_dt, and its
dispersions are c sqrt(lambda (D_s / D_ds) J). Its likelihood is that of both, averaged over lambda
and over the anisotropy. The integral in ln lambda is a trapezoid rule about the integrand's peak,
so the result is a smooth function of the population, with no noise.

A distance may be an outlier, and so may a lens's dispersions, as in `scatter.py`. Each then says
nearly nothing, so a lens's likelihood is a sum over four cases.

A lens that was analysed under an interim prior on gamma also gains the posterior average of
(population / interim prior): the paper's importance-weighted hierarchical equation.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from helpers.compilation import compiled
from helpers.distribution import Distribution
from helpers.h0.likelihood import NODES, SPAN
from helpers.lensing.distances import C
from lensh0.cosmology.cosmic_distances import Geometry
from lensh0.cosmology.jeans import Anisotropy
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.predicted_dispersions import ANISOTROPIES, ERROR_TERMS, Kinematics, kind_index
from lensh0.cosmology.scatter import OUTLIER_WIDTH
from lensh0.cosmology.slopes import log_weight
from lensh0.inputs.tables.convergence import COMPONENTS

# The parameters that multiply the lenses' `shared_errors`. Each has a unit normal prior.
SHARED = ("shared_kappa", "shared_distance")

_VECTORS = 2 + ERROR_TERMS  # of a prediction: its mean, its slope with ln D_dt, and its errors
_MOST = 8  # combinations of a lens's apertures that are kept
_ANISOTROPY_PULLS = np.linspace(-3.6, 3.6, 19)
_STRIDE = 3  # among those, for a lens with one aperture, which depends little on the anisotropy
_NARROW = 2e-4  # scatter of lambda that counts as none
_REACH = 4.5  # sigmas of the integral on each side of its peak
_CORE_NODES = 13  # of the integral over ln lambda, with the core of a distance's likelihood
_TAIL_NODES = 9  # with its tail, or with no distance
_LINEAR = 4.0  # widths of the distance's likelihood, over which J follows the distance
_WRONG_APERTURE = 4.0  # factor on the errors of outlying dispersions that disagree with each other


class _Lenses(NamedTuple):
    """n lenses. Their dispersions are in coordinates where the measurements' errors are 1."""

    centre: np.ndarray  # (n,) of the likelihood of ln D_dt
    width: np.ndarray  # (n,); 0 without a distance
    tail: np.ndarray  # (n,)
    tables: np.ndarray  # (n, 3, NODES): ln likelihood, and gamma's mean and variance, or NaN
    kappa: np.ndarray  # (n, 3, COMPONENTS): weights, means and standard deviations
    size: np.ndarray  # (n,) r_eff / theta_E - 1
    used: np.ndarray  # (n,) of the coordinates that are in use
    measured: np.ndarray  # (n, _MOST)
    model: np.ndarray  # (n, anisotropies, _VECTORS, _MOST): c root J
    pivot: np.ndarray  # (n,)


class _Point(NamedTuple):
    """m populations."""

    log_ddt: np.ndarray  # (m, n), with the population's mean kappa_ext
    log_ratio: np.ndarray  # (m, n) of D_s / D_ds, likewise
    sheet: np.ndarray  # (m, 3): mean, scatter and slope
    gamma: np.ndarray  # (m, 4): the population's mean and variance, and the interim prior's
    places: np.ndarray  # (m, nodes) of anisotropies, as indices of the grid
    weights: np.ndarray  # (nodes,)
    added: np.ndarray  # (m, n) fractional error of the dispersions


@compiled
def _slope_weight(tables: np.ndarray, j: int, share: float, gamma: np.ndarray) -> float:
    """What a lens gains from the population's `gamma`, a `share` of the way from its node j."""
    if gamma[1] == 0 or math.isnan(tables[1, j]):
        return 1.0
    mean = tables[1, j] * (1 - share) + tables[1, j + 1] * share
    variance = min(tables[2, j] * (1 - share) + tables[2, j + 1] * share, 0.95 * gamma[3])
    return math.exp(log_weight(mean, variance, gamma[0], gamma[1], gamma[2], gamma[3], 1))


@compiled
def _distance(lenses: _Lenses, i: int, x: float, gamma: np.ndarray) -> tuple[float, float]:
    """The core and the tail of lens i's likelihood at x = ln D_dt, as in `DdtLikelihood`."""
    width = lenses.width[i]
    tables = lenses.tables[i]
    pull = (x - lenses.centre[i]) / width
    place = (math.asinh(pull) / math.asinh(SPAN / width) + 1) * (NODES - 1) / 2
    place = min(max(place, 0.0), NODES - 1.001)
    j, share = int(place), place % 1
    weight = _slope_weight(tables, j, share, gamma)
    log_core = tables[0, j] * (1 - share) + tables[0, j + 1] * share
    spread = 1 + pull**2 / 36
    return weight * math.exp(log_core), weight * lenses.tail[i] / (spread**2 * spread**0.5)


@compiled
def _dispersions(
    measured: np.ndarray,
    model: np.ndarray,
    scale: float,
    shift: float,
    added: float,
    error: float,
    work: np.ndarray,
) -> float:
    """The normal density of `measured` (k,), for a `model` (_VECTORS, k) times `scale`.

    The model is taken at a `shift` in ln D_dt from its pivot. Each value has this `error`, and all
    share the fractional one that is `added`. `work` (_MOST + 1, _MOST) is overwritten.
    """
    chi2 = 0.0
    determinant = 1.0
    for a in range(len(measured)):  # Cholesky's factor and the whitened residuals, row by row
        residual = measured[a] - scale * (model[0, a] + shift * model[1, a])
        for b in range(a + 1):
            value = added**2 * measured[a] * measured[b]
            if a == b:
                value += error**2
            for v in range(2, _VECTORS):
                value += scale**2 * model[v, a] * model[v, b]
            for c in range(b):
                value -= work[a, c] * work[b, c]
            work[a, b] = value**0.5 if a == b else value / work[b, b]
            if b < a:
                residual -= work[a, b] * work[_MOST, b]
        work[_MOST, a] = residual / work[a, a]
        chi2 += work[_MOST, a] ** 2
        determinant *= work[a, a]
    return math.exp(-chi2 / 2) / determinant


@compiled
def _sheet_density(kappa: np.ndarray, mean: float, scatter: float, sheet: float) -> float:
    """Per unit ln lambda. With each normal part of kappa_ext, lambda is nearly normal."""
    total = 0.0
    for c in range(COMPONENTS):
        weight, kappa_mean, kappa_std = kappa[0, c], kappa[1, c], kappa[2, c]
        if weight > 0:
            variance = (scatter * (1 - kappa_mean)) ** 2 + (mean**2 + scatter**2) * kappa_std**2
            offset = sheet - mean * (1 - kappa_mean)
            total += weight * math.exp(-(offset**2) / (2 * variance)) / variance**0.5
    return total * sheet / math.sqrt(2 * math.pi)


@compiled
def _sheet_moments(kappa: np.ndarray, mean: float, scatter: float) -> tuple[float, float]:
    """Roughly the mean and variance of ln lambda."""
    first = second = 0.0
    for c in range(COMPONENTS):
        first += kappa[0, c] * kappa[1, c]
        second += kappa[0, c] * (kappa[1, c] ** 2 + kappa[2, c] ** 2)
    mean = max(mean, 0.05)
    variance = (scatter / mean) ** 2 + max(second - first**2, 0) / (1 - first) ** 2
    return math.log(mean * (1 - first)), variance


@compiled
def _stars_moments(measured: np.ndarray, models: np.ndarray, added: float) -> tuple[float, float]:
    """Roughly the mean and variance of the ln(lambda D_s / D_ds) that the dispersions ask for."""
    middle = len(models) // 2  # of the anisotropies
    norm = along = ends = errors = 0.0
    for a in range(len(measured)):
        norm += models[middle, 0, a] ** 2
        along += models[middle, 0, a] * measured[a]
        ends += models[middle, 0, a] * (models[-1, 0, a] - models[0, 0, a])
        for v in range(2, _VECTORS):
            errors += models[middle, v, a] ** 2
    along = max(along, 1e-3 * norm**0.5)
    variance = norm / along**2 + errors / norm + added**2 + (ends / norm / 7) ** 2
    return 2 * math.log(along / norm), 4 * variance


@compiled
def _sheet(lenses: _Lenses, point: _Point, m: int, i: int) -> tuple[float, float]:
    """The mean and scatter of lens i's lambda_int in population m."""
    return point.sheet[m, 0] + point.sheet[m, 2] * lenses.size[i], point.sheet[m, 1]


@compiled
def _averaged(
    lenses: _Lenses,
    point: _Point,
    m: int,
    i: int,
    width: float,
    k: int,
    models: np.ndarray,
    work: np.ndarray,
) -> float:
    """Lens i's likelihood in population m, averaged over its sheet and its anisotropy.

    A `width` of 0 leaves out its distance, and k = 0 its k dispersions. `models` holds their
    predictions at each node of the anisotropy.
    """
    if width == 0 and k == 0:
        return 1.0
    log_ddt = point.log_ddt[m, i]
    measured = lenses.measured[i, :k]
    added = point.added[m, i]
    mean, scatter = _sheet(lenses, point, m, i)
    stride = _STRIDE if k == 1 else 1
    norm = point.weights[::stride].sum()

    # Where in ln lambda the integrand peaks, from the sheet's prior and the dispersions.
    peak, variance = _sheet_moments(lenses.kappa[i], mean, scatter)
    is_fixed = variance < _NARROW**2
    precision = 1 / max(variance, _NARROW**2)
    if k and not is_fixed:
        asked, spread = _stars_moments(measured, models, added)
        precision += 1 / spread
        peak += (asked - point.log_ratio[m, i] - peak) / spread / precision

    # The distance's core and its tail peak at different sheets, unless they agree.
    gap = lenses.centre[i] - log_ddt - peak
    tension = gap**2 / (width**2 + 1 / precision)
    is_split = width > 0 and lenses.tail[i] > 0 and tension > 4 and not is_fixed
    total = 0.0
    for part in range(2 if is_split else 1):
        is_tail = part == 1
        middle, count, step = peak, 1, 0.0
        if not is_fixed:
            part_width = 5 * width if is_tail else width
            of_distance = 1 / part_width**2 if width > 0 else 0.0  # a precision
            middle += gap * of_distance / (precision + of_distance)
            count = _TAIL_NODES if is_tail or width < lenses.width[i] else _CORE_NODES
            step = 2 * _REACH / (count - 1) / (precision + of_distance) ** 0.5
        for node in range(count):
            log_sheet = middle + step * (node - count // 2)
            term = 1.0
            shift = 0.0
            if not is_fixed:
                term = step * _sheet_density(lenses.kappa[i], mean, scatter, math.exp(log_sheet))
            if width > 0:
                core, tail = _distance(lenses, i, log_ddt + log_sheet, point.gamma[m])
                if is_split:
                    term *= tail if is_tail else core
                else:
                    term *= core + tail
                shift = log_ddt + log_sheet - lenses.pivot[i]
                shift = min(max(shift, -_LINEAR * width), _LINEAR * width)
            if k:
                scale = math.exp((log_sheet + point.log_ratio[m, i]) / 2)
                stars = 0.0
                for n in range(0, len(models), stride):
                    density = _dispersions(measured, models[n], scale, shift, added, 1.0, work)
                    stars += point.weights[n] * density
                term *= stars / norm
            total += term
    return total


@compiled
def _outlying(
    lenses: _Lenses, point: _Point, m: int, i: int, models: np.ndarray, work: np.ndarray
) -> tuple[float, float]:
    """The likelihoods of lens i's distance and of its dispersions, if each is an outlier.

    They are so broad that the spread of the lens's sheet only adds to their variance. Outlying
    dispersions are wrong together, and in half of the cases against each other too.
    """
    mean, scatter = _sheet(lenses, point, m, i)
    log_sheet, variance = _sheet_moments(lenses.kappa[i], mean, scatter)
    width = lenses.width[i]
    measured = lenses.measured[i, : lenses.used[i]]
    spread = OUTLIER_WIDTH**2 + width**2 + variance
    miss = point.log_ddt[m, i] + log_sheet - lenses.centre[i]
    distance = width / spread**0.5 * math.exp(-(miss**2) / (2 * spread))
    distance *= _slope_weight(lenses.tables[i], 0, 0.0, point.gamma[m])  # far from its D_dt
    scale = math.exp((log_sheet + point.log_ratio[m, i]) / 2)
    added = (OUTLIER_WIDTH**2 + point.added[m, i] ** 2 + variance / 4) ** 0.5
    stars = 0.0
    if len(measured):
        model = models[len(models) // 2]
        for error in (1.0, _WRONG_APERTURE):
            stars += _dispersions(measured, model, scale, 0.0, added, error, work)
    return distance, stars / 2


@compiled
def _cases(lenses: _Lenses, point: _Point, outlier_fraction: float) -> np.ndarray:
    """The array of `Hierarchy.cases`."""
    out = np.zeros((*point.log_ddt.shape, 4))
    work = np.empty((_MOST + 1, _MOST))
    models = np.empty((len(point.weights), _VECTORS, _MOST))
    for m in range(len(out)):
        for i in range(len(lenses.used)):
            k, width = lenses.used[i], lenses.width[i]
            if math.isnan(point.log_ddt[m, i]) or _sheet(lenses, point, m, i)[0] <= 0:
                continue
            # The predictions at each node of the anisotropy, interpolated from the grid.
            n_nodes = len(models) if k else 0
            for n in range(0, n_nodes, _STRIDE if k == 1 else 1):
                j, share = int(point.places[m, n]), point.places[m, n] % 1
                for v in range(_VECTORS):
                    for a in range(k):
                        low, high = lenses.model[i, j, v, a], lenses.model[i, j + 1, v, a]
                        models[n, v, a] = low + share * (high - low)
            distance = stars = 0.0
            if outlier_fraction:
                distance, stars = _outlying(lenses, point, m, i, models, work)
            odds = outlier_fraction / (1 - outlier_fraction)
            weights = (1.0, odds * distance, odds * stars, odds**2 * distance * stars)
            for case, weight in enumerate(weights):
                if weight > 0:
                    kept_width = width if case in (0, 2) else 0.0
                    kept_stars = k if case in (0, 1) else 0
                    likelihood = _averaged(
                        lenses, point, m, i, kept_width, kept_stars, models, work
                    )
                    out[m, i, case] = weight * likelihood
            out[m, i, 0] += 1e-300
    return out


def total_scatter(parameters: Mapping[str, Any]) -> np.ndarray:
    """The scatter (m,) of the lenses' distances, which acts as one of their sheets."""
    return np.hypot(parameters["mass_sheet_scatter"], parameters["distance_scatter"])


def _whitened(kinematics: Kinematics, kind: int) -> tuple[np.ndarray, np.ndarray]:
    """The dispersions (k,) and the model (anisotropies, _VECTORS, k), in k <= _MOST coordinates.

    Many apertures span no more than a few directions that any model or the data could fill.
    """
    vectors = (
        kinematics.mean[kind, :, None],
        kinematics.slope[kind, :, None],
        kinematics.errors[kind],
    )
    whiten = np.linalg.inv(np.linalg.cholesky(kinematics.covariance)).T
    measured = kinematics.sigma_v @ whiten
    model = C * np.concatenate(vectors, 1) @ whiten
    if len(measured) > _MOST:
        spanned = np.vstack([30 * measured, model.reshape(-1, len(measured))])
        axes = np.linalg.svd(spanned, full_matrices=False)[2][:_MOST].T
        measured, model = measured @ axes, model @ axes
    return measured, model


def _packed(lenses: Sequence[Constraints], kind: Anisotropy) -> _Lenses:
    """The lenses as arrays, which the compiled functions can read."""
    n = len(lenses)
    n_anisotropies = len(ANISOTROPIES[kind]) if any(lens.kinematics for lens in lenses) else 0
    arrays = _Lenses(
        centre=np.zeros(n),
        width=np.zeros(n),
        tail=np.zeros(n),
        tables=np.full((n, 3, NODES), np.nan),
        kappa=np.zeros((n, 3, COMPONENTS)),
        size=np.nan_to_num([lens.size_ratio - 1 for lens in lenses]),
        used=np.zeros(n, int),
        measured=np.zeros((n, _MOST)),
        model=np.zeros((n, n_anisotropies, _VECTORS, _MOST)),
        pivot=np.zeros(n),
    )
    for i, lens in enumerate(lenses):
        arrays.kappa[i, :, : len(lens.kappa.weights)] = lens.kappa
        if distance := lens.distance:
            arrays.centre[i] = distance.centre
            arrays.width[i] = distance.width
            arrays.tail[i] = distance.tail
            arrays.tables[i, 0] = distance.table
            if distance.slope is not None:
                arrays.tables[i, 1:] = distance.slope
        if lens.kinematics:
            measured, model = _whitened(lens.kinematics, kind_index(kind))
            k = len(measured)
            arrays.used[i] = k
            arrays.measured[i, :k] = measured
            arrays.model[i, ..., :k] = model
            arrays.pivot[i] = lens.kinematics.pivot
    return arrays


class Hierarchy:
    """The likelihood of n lenses, as a function of their population.

    `interim` is the normal prior on gamma of the lenses' analysis, if they are to be reweighted.
    `outlier_fraction` is the prior probability that a distance, or a lens's dispersions, are wrong.
    """

    def __init__(
        self,
        lenses: Sequence[Constraints],
        kind: Anisotropy,
        interim: Distribution | None = None,
        outlier_fraction: float = 0.0,
    ) -> None:
        self.kind = kind
        self._outlier_fraction = outlier_fraction
        self._lenses = _packed(lenses, kind)
        self._shared_errors = np.array([lens.shared_errors for lens in lenses]).T
        self._interim = (interim.mean, (interim.std or 0) ** 2) if interim else (0, 0)
        self._geometry = Geometry(*np.array([lens.redshifts for lens in lenses]).T)
        self._axis_ratios = np.array([lens.axis_ratio for lens in lenses])
        surveys = [lens.kinematics.survey if lens.kinematics else "" for lens in lenses]
        self._surveys = np.array(surveys)

    def anisotropy_places(self, parameters: Mapping[str, np.ndarray]) -> tuple:
        """Nodes (m, nodes) of normal anisotropies cut to the grid, as its indices; and weights."""
        name = "anisotropy_radius" if self.kind == "radius" else "anisotropy"
        grid = ANISOTROPIES[self.kind]
        scatter = parameters["anisotropy_scatter"]
        pulls = _ANISOTROPY_PULLS if scatter.any() else np.zeros(1)
        weights = np.exp(-(pulls**2) / 2)
        mean = parameters[name][:, None].clip(grid[0], grid[-1])
        std = scatter[:, None] * (mean if self.kind == "radius" else 1) + 1e-9
        low, high = ndtr((grid[0] - mean) / std), ndtr((grid[-1] - mean) / std)
        values = mean + std * ndtri(low + (high - low) * ndtr(pulls))
        places = np.interp(values, grid, np.arange(len(grid))).clip(0, len(grid) - 1.0001)
        return places, weights / weights.sum()

    def distances(self, parameters: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """D_dt (Mpc) and D_s / D_ds, each (m, n) and times 1 - the population's kappa_ext.

        The second, which scales sigma^2, also holds the factor q^shape_slope of a flattened galaxy.
        """
        unit, ratio = self._geometry.distances(
            parameters["omega_m"], parameters["w"], parameters["omega_k"]
        )
        kappa = np.outer(parameters["shared_kappa"], self._shared_errors[0])
        bias = np.outer(parameters["shared_distance"], self._shared_errors[1])
        factor = (1 - parameters["kappa_ext"])[:, None] * np.exp(-kappa)
        shape = self._axis_ratios ** parameters["shape_slope"][:, None]
        return unit * factor * np.exp(bias) / parameters["h0"][:, None], ratio * factor * shape

    def log_likelihoods(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        """Of each lens, (m, n), for every parameter's m values. See `Population` for the names."""
        with np.errstate(divide="ignore"):
            return np.log(self.cases(parameters).sum(-1))

    def cases(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        """The four terms (m, n, 4) of those likelihoods, up to a constant factor.

        In them nothing is an outlier, the distance is, the dispersions are, and both are.
        """
        ddt, ratio = self.distances(parameters)
        added = np.zeros(ddt.shape)
        for name, values in parameters.items():
            if name.startswith("dispersion_error_"):
                in_survey = self._surveys == name.removeprefix("dispersion_error_")
                added[:, in_survey] = values[:, None]
        gamma = np.zeros((len(ddt), 4))
        if self._interim[1]:
            gamma[:, 0] = parameters["gamma_mean"]
            gamma[:, 1] = parameters["gamma_scatter"] ** 2
            gamma[:, 2:] = self._interim
        sheet = np.column_stack(
            [parameters["mass_sheet"], total_scatter(parameters), parameters["mass_sheet_slope"]]
        )
        places, weights = self.anisotropy_places(parameters)
        point = _Point(np.log(ddt), np.log(ratio), sheet, gamma, places, weights, added)
        return _cases(self._lenses, point, self._outlier_fraction)
