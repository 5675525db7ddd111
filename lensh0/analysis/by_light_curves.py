"""One lens's result when its delays are measured from its light curves."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations, permutations
from pathlib import Path

import numpy as np

from helpers.mixture import log_sum
from helpers.simulation.prior import LABELS
from lensh0.analysis.outcome import Outcome
from lensh0.delays.batch import measure_many
from lensh0.delays.flags import SECURE
from lensh0.delays.images import ImageDelays, image_delays
from lensh0.delays.result import LensDelays
from lensh0.inputs.images.cutouts import crop
from lensh0.inputs.observation import Observation
from lensh0.run.rounding import with_uncertainty

_UNKNOWN = 1e4  # days: the uncertainty of a combination of delays that no curve measures
_APERTURE = 0.25  # arcsec, the side of the square in which a blended image's flux is summed
_FITS = 16.0  # χ² below which the order and ratios of some delays are the model's
_NARROW = 2.0  # days: the largest σ of a peak that the model may choose
_NARROW_SHARE = 0.1  # or this share of its delay, if that is more
_SCALES = np.geomspace(1 / 30, 30, 2000)  # of the model's delays, over the measured ones


def _fluxes(lens: Observation) -> np.ndarray:
    """The quasar images' rough fluxes (k,), which weigh a blend; equal if any core is masked."""
    cores = [crop(lens, max(_APERTURE, 3 * lens.pixel_scale), place) for place in lens.positions]
    fluxes = np.array([core.image.sum() for core in cores])
    known = (fluxes > 0).all() and all(np.isfinite(core.noise).all() for core in cores)
    return fluxes if known else np.ones(len(fluxes))


def with_delays(lens: Observation, found: ImageDelays) -> Observation:
    """The lens with the delays after A, and their covariance, that say what the curves' delays do.

    Curves may be blends, and A may have none. Then only some combinations of the delays after A
    are measured, and the others get an uncertainty that leaves them free.
    """
    if not len(found.delays):
        return lens
    design = found.design(_fluxes(lens))[:, 1:]
    seen = np.flatnonzero(design.any(axis=0))
    weighted = np.linalg.solve(found.covariance, design[:, seen])
    precision, axes = np.linalg.eigh(design[:, seen].T @ weighted)
    delays = np.full(design.shape[1], np.nan)
    covariance = np.eye(design.shape[1])
    covariance[np.ix_(seen, seen)] = axes / precision.clip(_UNKNOWN**-2) @ axes.T
    delays[seen] = np.linalg.lstsq(design[:, seen], found.delays)[0]
    return replace(lens, delays=delays, delay_covariance=covariance)


def _agreement(found: ImageDelays, fluxes: np.ndarray, fermat: np.ndarray) -> tuple[float, float]:
    """How well a model gives the order and ratios of m delays: a ln density, and the least χ².

    `fermat` (2, k) holds the images' potentials and their uncertainties. The density is that of
    the direction of the vector of delays: an integral over ln D_dt, times the vector's length to
    the power m. So it does not change if the delays or the potentials are scaled.
    """
    design = found.design(fluxes)
    predicted = design @ fermat[0]
    predicted_covariance = design * fermat[1] ** 2 @ design.T
    length = np.sqrt(found.delays @ found.delays + np.trace(found.covariance))
    predicted_length = np.sqrt(predicted @ predicted + np.trace(predicted_covariance))
    scales = _SCALES[:, None] * length / predicted_length
    covariances = found.covariance + scales[..., None] ** 2 * predicted_covariance
    misses = found.delays - scales * predicted
    chi2 = (misses * np.linalg.solve(covariances, misses[..., None])[..., 0]).sum(axis=1)
    log_integral = log_sum(-(chi2 + np.linalg.slogdet(covariances).logabsdet) / 2)
    return float(log_integral + len(predicted) * np.log(length)), float(chi2.min())


def chosen_peak(found: ImageDelays, fluxes: np.ndarray, fermat: np.ndarray) -> ImageDelays | None:
    """The delays of all the curves at the one narrow peak that suits the model, if there is one."""
    options = [
        replace(found, curves=found.all_curves, delays=peak.delays, covariance=peak.covariance)
        for peak in found.peaks
    ]
    if not options:
        return None
    density, chi2 = np.transpose([_agreement(option, fluxes, fermat) for option in options])
    before = np.array([peak.probability for peak in found.peaks])
    after = before * np.exp(density - density.max())
    i = int(after.argmax())
    best = options[i]
    # Half of the probability outside the listed peaks may suit the model as well as any.
    secure = after[i] >= SECURE * (after.sum() + (1 - before.sum()) / 2)
    widest = np.maximum(_NARROW, _NARROW_SHARE * abs(best.delays))
    narrow = (np.diag(best.covariance) <= widest**2)[len(found.delays) :].all()
    return best if secure and narrow and chi2[i] < _FITS else None


def _resolved(
    measured: LensDelays, lens: Observation, found: ImageDelays, fermat: np.ndarray
) -> ImageDelays | None:
    """With as many more curves as possible, of those whose only fault is a second peak."""
    ambiguous = [name for name, why in found.left_out.items() if why.startswith("a second peak")]
    for size in range(len(ambiguous), 0, -1):
        for added in combinations(ambiguous, size):
            images = "".join((*found.curves, *added))
            labels = {image: lens.curve_labels[LABELS.index(image)] for image in images}
            if chosen := chosen_peak(image_delays(measured, labels), _fluxes(lens), fermat):
                rest = {name: why for name, why in found.left_out.items() if name not in added}
                return replace(chosen, left_out=rest)
    return None


def _exchange(lens: Observation, found: ImageDelays, fermat: np.ndarray) -> str:
    """The cells curve_A … with which the delays would suit the model best, or "" if none would."""
    given = lens.curve_labels
    fluxes = _fluxes(lens)
    scores = []
    used = [given[LABELS.index(curve[0])] for curve in found.curves]
    for labels in sorted(set(permutations(given))):
        images = list(zip(LABELS, labels, given, strict=False))
        curves = tuple("".join(image for image, new, _ in images if new == label) for label in used)
        density, chi2 = _agreement(replace(found, curves=curves), fluxes, fermat)
        moved = [f"curve_{image} = {new!r}" for image, new, old in images if new != old]
        scores.append((density - len(moved), chi2, moved))  # the simplest slip is the likeliest
    _, chi2, moved = max(scores)
    return " and ".join(moved) if chi2 < _FITS else ""


def _potentials(outcome: Outcome, k: int) -> np.ndarray | None:
    """(2, k): each image's Fermat potential after A's, and its uncertainty, from the pixels."""
    fermat = np.zeros((2, k))
    for i, label in enumerate(LABELS[1:k], 1):
        fermat[0, i] = outcome.details.get(f"fermat_{label}", np.nan)
        fermat[1, i] = outcome.details.get(f"fermat_{label}_std", np.nan)
    return fermat if np.isfinite(fermat).all() else None


def _with_exchange_hint(reason: str, cells: str) -> str:
    """The reason why delays contradict a model, with the `cells` of `_exchange` as its remedy.

    The model's own hint is for delays that were typed in. Curves cannot have the wrong sign.
    """
    if not cells:
        return re.sub(r"(delays contradict [^;]*); they fit if [^;]*opposite[^;]*", r"\1", reason)
    hint = f"; they fit with the labels exchanged, as {cells}"
    pattern = r"(delays contradict [^;]*)(; they fit if [^;]*)?"
    return re.sub(pattern, lambda match: match[1] + hint, reason)


def _reported(outcome: Outcome, found: ImageDelays) -> Outcome:
    """With the delays that were used and those that were not, for the tables and the report."""
    assumed = dict(outcome.assumed)
    left_out = "; ".join(f"{name}, for {why}" for name, why in found.left_out.items())
    if len(found.delays):
        texts = map(with_uncertainty, found.delays, np.diag(found.covariance) ** 0.5)
        pairs = zip(found.curves[1:], texts, strict=True)
        listed = ", ".join(f"{curve} {text}" for curve, text in pairs)
        assumed["delays"] = f"{listed} days after {found.curves[0]}"
        if left_out:
            assumed["delays left out"] = left_out
    else:
        outcome = outcome.doubted(f"its light curves give no delay that can be used ({left_out})")
    details = dict(outcome.details)
    delays = outcome.delays
    if delays is not None:
        delays = np.where(delays[1] < _UNKNOWN / 100, delays, np.nan)
        for label, (value, error) in zip(LABELS[1:], delays.T.tolist(), strict=False):
            if np.isfinite(value):
                details |= {f"dt_{label}": value, f"dt_err_{label}": error}
    return replace(outcome, delays=delays, details=details, assumed=assumed)


def by_light_curves(
    lens: Observation,
    analyse: Callable[[Observation], Outcome],
    max_delay: float,
    seed: int,
    cache: Path | None = None,
) -> Outcome:
    """What `analyse` makes of a lens, with the delays of its light curves if it has any.

    Flagged delays are left out, unless the model chooses between their peaks. `max_delay` is in
    days, and the folder `cache` keeps measurements. Raises LensFailure if none can be made.
    """
    path = lens.light_curves
    if not path:
        return analyse(lens)
    (measured,) = measure_many([(path.stem, path)], max_delay, seed, cache, workers=1)
    found = image_delays(measured, dict(zip(LABELS, lens.curve_labels, strict=False)))
    outcome = analyse(with_delays(lens, found))
    fermat = _potentials(outcome, len(lens.positions))
    if fermat is not None and not outcome.reason:
        if chosen := _resolved(measured, lens, found, fermat):
            added = " and ".join(name for name in chosen.curves if name not in found.curves)
            found = chosen
            outcome = analyse(with_delays(lens, found)).noted(
                f"the model's order and ratios of delays chose between the peaks of {added}"
            )
    elif fermat is not None and "delays contradict" in outcome.reason:
        cells = _exchange(lens, found, fermat)
        outcome = replace(outcome, reason=_with_exchange_hint(outcome.reason, cells))
    return _reported(outcome, found)
