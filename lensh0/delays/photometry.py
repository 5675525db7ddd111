"""From measured light curves to the points that the model takes, and a first fit of their noise.

Everything here treats the images as unrelated quasars. So the outliers, the effect of the seeing
and the conversion of fluxes are the same for every delay that is tried later, and favour none.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import least_squares

from helpers.failure import LensFailure
from lensh0.delays import kalman
from lensh0.delays.fitting import Fit, maximise
from lensh0.delays.model import PRIORS, ZERO_POINT, Model, Photometry
from lensh0.inputs.light_curves import LightCurves

MAX_POINTS = 20_000  # of all the images, after each night's are averaged
MIN_NIGHTS = 8  # of one image
MAG = 2.5 / np.log(10)  # magnitudes for a change of 1 in the natural logarithm of the flux

_NIGHT = 0.5  # days: measurements within this time of a night's first belong to it
_OUTLIER = 3.0  # σ, beyond which a point loses weight
_SHARED_SIGNIFICANCE = 0.01  # the p-value below which correlated residuals get a shared error
_MAX_SHARED = 2  # independent errors that the images may share on a night
_TYPICAL_RMS = 0.15  # mag, to which differences of flux are scaled
_FAINTEST = 0.1  # of an image's median flux, below which its model is not followed


def _nights(time: np.ndarray) -> np.ndarray:
    """For each time, the first time of its night."""
    unique, inverse = np.unique(time, return_inverse=True)
    for i in range(1, len(unique)):
        if unique[i] - unique[i - 1] < _NIGHT:
            unique[i] = unique[i - 1]
    return unique[inverse]


def nightly(curves: LightCurves) -> pd.DataFrame:
    """The weighted mean of each image on each night, with each telescope and filter.

    Where a night's measurements disagree, the uncertainty of their mean grows to match.
    """
    table = pd.DataFrame({"time": curves.time, "image": curves.image, "value": curves.value})
    for name, default in (("telescope", ""), ("filter", ""), ("seeing", np.nan)):
        table[name] = default if getattr(curves, name) is None else getattr(curves, name)
    table["weight"] = curves.error**-2.0
    table = table.sort_values(list(table), ignore_index=True)
    table["night"] = table.groupby(["telescope", "filter"])["time"].transform(_nights)
    keys = ["image", "filter", "night", "telescope"]
    group = table.groupby(keys).ngroup().to_numpy()
    weight = table["weight"].to_numpy()
    total, count = np.bincount(group, weight), np.bincount(group)
    means = table.groupby(keys, as_index=False)["seeing"].mean()
    for name in ("time", "value"):
        means[name] = np.bincount(group, weight * table[name]) / total
    chi2 = np.bincount(group, weight * (table["value"] - means["value"].to_numpy()[group]) ** 2)
    excess = np.where(chi2 > stats.chi2.isf(0.01, count - 1), chi2 / np.maximum(count - 1, 1), 1)
    return means.assign(error=np.sqrt(excess / total))


def _points(table: pd.DataFrame, is_flux: bool) -> Photometry:
    """Nightly means as Photometry. Fluxes are linearised about each zero point's median."""

    def index(*keys: str) -> np.ndarray:
        return table.groupby(list(keys)).ngroup().to_numpy()

    zero_point = index("image", "telescope", "filter")
    by_zero_point = table.groupby(zero_point)
    median = by_zero_point["value"].transform("median").to_numpy()
    value = table["value"].to_numpy() - median
    error = table["error"].to_numpy()
    relative = False
    if is_flux:
        # A total flux is positive but for its noise. A difference from a template is not.
        negative = (table["value"] < -3 * table["error"]).groupby(table["image"]).mean()
        relative = bool((median <= 0).any() or (negative > 0.02).any())
        spread = pd.Series(np.hypot(value, error)).groupby(table["image"]).transform("median")
        unit = spread.to_numpy() / (0.67 * _TYPICAL_RMS) if relative else median / MAG
        value, error = -value / unit, error / unit
    seeing = table["seeing"].where(table["seeing"] > 0).groupby(zero_point)
    pulls = (seeing.obj - seeing.transform("mean")) / seeing.transform("std").clip(lower=1e-9)
    counts = table["filter"].value_counts().sort_index()
    commonest_first = counts.sort_values(ascending=False, kind="stable").index
    return Photometry(
        time=table["time"].to_numpy(),
        value=value,
        error=error,
        image=index("image"),
        filter=commonest_first.get_indexer(table["filter"]),
        zero_point=zero_point,
        night=index("night", "telescope", "filter"),
        outlier_variance=np.zeros(len(table)),
        seeing=pulls.fillna(0).clip(-3, 3).to_numpy() if pulls.notna().any() else None,
        relative=relative,
    )


def _unrelated(data: Photometry, n_shared: int = 0) -> Model:
    return Model(data, n_shared, tuple(range(data.n_images)))


def _first_guess(model: Model) -> np.ndarray:
    """The prior's mean, with noise that matches the scatter between neighbouring points."""
    data = model.data
    parameters = model.prior_mean.copy()
    order = np.lexsort((data.time, data.zero_point))
    error, image = data.error[order], data.image[order]
    steps = abs(np.diff(data.value[order])) / np.hypot(error[1:], error[:-1])
    scatter = [np.median(steps[image[1:] == k]) / 0.675 for k in range(data.n_images)]
    parameters[model.at["noise_scale"]] = np.log(np.maximum(scatter, 0.3))
    return parameters


def reweighted(model: Model, parameters: np.ndarray) -> Photometry:
    """The points with more variance for each outlier, the more the further out it lies.

    A point is compared with its prediction from all the others, whose weights are iterated too.
    """
    data = model.data
    process = model.process(parameters)
    extra = data.outlier_variance
    clean = process.noise - extra
    for _ in range(4):
        weights, precision = kalman.solve(process._replace(noise=clean + extra), data.value)
        variance = np.maximum(1 / precision - extra, clean)
        excess = (weights / precision) ** 2 / variance / _OUTLIER**2
        extra = variance * np.clip(excess**2 - 1, 0, 1e3 * excess)
    return replace(data, outlier_variance=extra)


def _linearised(
    model: Model, parameters: np.ndarray, fluxes: Photometry, again: bool
) -> Photometry:
    """Magnitudes that are linear in the `fluxes`, about the model's curve and not its median.

    Unlike the logarithms of the fluxes they have normal errors, and exist for negative fluxes.
    With `again`, the model's points are such magnitudes already, and not the `fluxes` themselves.
    """
    process = model.process(parameters)
    smooth = model.data.value - process.noise * kalman.solve(process, model.data.value)[0]
    level = np.exp(-smooth / MAG) if again else 1 - smooth / MAG
    level = np.maximum(level, _FAINTEST)
    value = -MAG * (np.log(level) + (1 - fluxes.value / MAG) / level - 1)
    return replace(model.data, value=value, error=fluxes.error / level)


def _shared_errors(model: Model, parameters: np.ndarray) -> np.ndarray:
    """The fewest shared errors that explain how the residuals correlate: (errors, images)."""
    data, k = model.data, model.data.n_images
    weights, precision = kalman.solve(model.process(parameters), data.value)
    pulls = np.zeros((data.night.max() + 1, k))
    pulls[data.night, data.image] = weights / np.sqrt(precision)
    seen = (pulls != 0).astype(float)
    pairs = np.triu_indices(k, 1)
    nights = np.maximum(seen.T @ seen, 1)
    power = (pulls**2).T @ seen
    correlation = pulls.T @ pulls / np.sqrt(np.maximum(power * power.T, 1e-30))

    def misfit(flat: np.ndarray) -> np.ndarray:
        shared = flat.reshape(-1, k)
        shared = shared / np.sqrt(1 + (shared**2).sum(axis=0))
        return np.append(((correlation - shared.T @ shared) * np.sqrt(nights))[pairs], 0.3 * flat)

    found = np.zeros(0)
    vectors = np.linalg.eigh(correlation)[1].T[::-1]  # the strongest first
    for n in range(min(_MAX_SHARED, k - 1)):
        chi2 = np.sum(misfit(found)[: len(pairs[0])] ** 2)
        if stats.chi2.sf(chi2, max(len(pairs[0]) - n * k, 1)) > _SHARED_SIGNIFICANCE:
            break
        found = least_squares(misfit, 0.7 * vectors[: n + 1].ravel()).x
    return found.reshape(-1, k)


def fit_noise(table: pd.DataFrame, is_flux: bool) -> Fit:
    """Fit the `nightly` means of a lens as unrelated quasars. The fit's model holds the points.

    They are in the table's order, in magnitudes, with outliers weighted down and without the
    effect of the seeing.
    """
    if len(table) > MAX_POINTS:
        raise LensFailure(
            f"the curves have {len(table):,} nightly points, more than the limit of {MAX_POINTS:,}"
        )
    first = _points(table, is_flux)
    model = _unrelated(first)
    parameters = _first_guess(model)
    varied = [name for name in PRIORS if name not in ("delay", "filter_lag")]
    for again in (False, True):
        model = _unrelated(reweighted(model, parameters))
        if is_flux and not first.relative:
            model = _unrelated(_linearised(model, parameters, first, again))
        parameters = maximise(model, parameters, model.indices(*varied), steps=4).parameters
    data = reweighted(model, parameters)
    shared = _shared_errors(model, parameters)
    if data.seeing is not None:
        process = model.process(parameters)
        means = kalman.conditional_means(process, kalman.solve(process, data.value)[0])
        data = replace(data, value=data.value - means[:, ZERO_POINT + 1] * data.seeing, seeing=None)
    parameters = np.insert(parameters, model.at["shared_noise"].start, shared.ravel())
    model = _unrelated(data, len(shared))
    return maximise(model, parameters, model.indices(*varied), steps=6)
