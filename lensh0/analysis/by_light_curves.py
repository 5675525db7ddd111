"""One lens's result when its delays are measured from its light curves."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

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
_NARROW, _NARROW_SHARE = 2.0, 0.1  # a chosen peak's σ: at most these days, or this share of it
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
    delays, covariance = np.full(design.shape[1], np.nan), np.eye(design.shape[1])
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
    rates, spread = design @ fermat[0], design * fermat[1] ** 2 @ design.T
    length = np.sqrt(found.delays @ found.delays + np.trace(found.covariance))
    scales = _SCALES[:, None] * length / np.sqrt(rates @ rates + np.trace(spread))
    total, miss = found.covariance + scales[..., None] ** 2 * spread, found.delays - scales * rates
    chi2 = (miss * np.linalg.solve(total, miss[..., None])[..., 0]).sum(axis=1)
    density = logsumexp(-(chi2 + np.linalg.slogdet(total)[1]) / 2) + len(rates) * np.log(length)
    return float(density), float(chi2.min())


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
    best = options[i := int(after.argmax())]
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
            own = image_delays(measured, {x: lens.curve_labels[LABELS.index(x)] for x in images})
            if chosen := chosen_peak(own, _fluxes(lens), fermat):
                rest = {name: why for name, why in found.left_out.items() if name not in added}
                return replace(chosen, left_out=rest)
    return None


def _exchange(lens: Observation, found: ImageDelays, fermat: np.ndarray) -> str:
    """The cells curve_A … with which the delays would suit the model best, or "" if none would."""
    given, fluxes, scores = lens.curve_labels, _fluxes(lens), []
    used = [given[LABELS.index(curve[0])] for curve in found.curves]
    for labels in sorted(set(permutations(given))):
        images = list(zip(LABELS, labels, given, strict=False))
        curves = tuple("".join(x for x, new, _ in images if new == label) for label in used)
        density, chi2 = _agreement(replace(found, curves=curves), fluxes, fermat)
        moved = [f"curve_{x} = {new!r}" for x, new, old in images if new != old]
        scores.append((density - len(moved), chi2, moved))  # the simplest slip is the likeliest
    _, chi2, moved = max(scores)
    return " and ".join(moved) if chi2 < _FITS else ""


def _potentials(outcome: Outcome, k: int) -> np.ndarray | None:
    """(2, k): each image's Fermat potential after A's, and its uncertainty, from the pixels."""
    keys = [[f"fermat_{x}{end}" for x in LABELS[1:k]] for end in ("", "_std")]
    fermat = np.array([[0, *(outcome.details.get(key, np.nan) for key in row)] for row in keys])
    return fermat if np.isfinite(fermat).all() else None


def _reported(outcome: Outcome, found: ImageDelays, notes: Sequence[str]) -> Outcome:
    """With the delays that were used and those that were not, for the tables and the report."""
    errors, assumed, columns = np.diag(found.covariance) ** 0.5, {}, dict[str, float]()
    if len(found.delays):
        values = map(with_uncertainty, found.delays, errors)
        listed = ", ".join(f"{x} {dt}" for x, dt in zip(found.curves[1:], values, strict=True))
        assumed["delays"] = f"{listed} days after {found.curves[0]}"
    left_out = "; ".join(f"{name}, for {why}" for name, why in found.left_out.items())
    if not len(found.delays):
        outcome = outcome.doubted(f"its light curves give no delay that can be used ({left_out})")
    elif left_out:
        assumed["delays left out"] = left_out
    if (delays := outcome.delays) is not None:
        delays = np.where(delays[1] < _UNKNOWN / 100, delays, np.nan)
        for label, (value, error) in zip(LABELS[1:], delays.T.tolist(), strict=False):
            if np.isfinite(value):
                columns |= {f"dt_{label}": value, f"dt_err_{label}": error}
    return replace(
        outcome,
        delays=delays,
        details=outcome.details | columns,
        assumed=outcome.assumed | assumed,
        notes=(*outcome.notes, *notes),
    )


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
    if not (path := lens.light_curves):
        return analyse(lens)
    (measured,) = measure_many([(path.stem, path)], max_delay, seed, cache, workers=1)
    found = image_delays(measured, dict(zip(LABELS, lens.curve_labels, strict=False)))
    outcome, notes = analyse(with_delays(lens, found)), []
    fermat = _potentials(outcome, len(lens.positions))
    if fermat is not None and not outcome.reason:
        if chosen := _resolved(measured, lens, found, fermat):
            added = " and ".join(name for name in chosen.curves if name not in found.curves)
            notes = [f"the model's order and ratios of delays chose between the peaks of {added}"]
            outcome, found = analyse(with_delays(lens, chosen)), chosen
    elif fermat is not None and "delays contradict" in outcome.reason:
        cells = _exchange(lens, found, fermat)
        hint = f"; they fit with the labels exchanged, as {cells}" * bool(cells)
        # The model's own hint is for delays that were typed in, perhaps with the wrong sign.
        stale = r"(; they fit if [^;]*)?" if cells else r"(; they fit if [^;]*opposite[^;]*)?"
        pattern = rf"(delays contradict [^;]*){stale}"
        outcome = replace(outcome, reason=re.sub(pattern, lambda x: x[1] + hint, outcome.reason))
    return _reported(outcome, found, notes)
