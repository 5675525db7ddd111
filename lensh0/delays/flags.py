"""Whether a delay can be trusted, and if not, why."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from lensh0.delays.fitting import Fit
from lensh0.delays.photometry import MIN_NIGHTS
from lensh0.delays.result import Delay

SECURE = 0.99  # the probability that a delay's peak must hold
# A peak is wide beyond this many days and this share of its delay. A wide peak is trusted only
# up to _WIDEST days, if it is nearly normal, and if both curves vary well beyond their noise.
_WIDE = 2.0
_WIDE_SHARE = 0.1
_WIDEST = 10.0
_NOT_NORMAL = 1.5  # a peak's width over the width that the curvature at its top gives
_LEAST_OVERLAP = 0.1  # of the points of the curve that has fewer
_SEASONAL_GAP = 40.0  # days without a point, or four typical steps if that is longer
_QUIET = 3.0  # the variance of a curve over that of its noise, below which it hardly varies


def _covered(time: np.ndarray, by: np.ndarray) -> int:
    """The number of the times that fall within a season of the sorted times `by`."""
    steps = np.diff(by)
    seasons = np.concatenate([[False], steps < max(_SEASONAL_GAP, 4 * np.median(steps)), [False]])
    return int(seasons[np.searchsorted(by, time)].sum())


def overlap_groups(fit: Fit) -> np.ndarray:
    """A label for each image. Equal ones overlap after shifting, directly or through others."""
    data = fit.model.data
    times = [np.unique(data.time[data.image == k]) - delay for k, delay in enumerate(fit.delays)]
    covered = np.array([[_covered(a, b) for b in times] for a in times])
    counts = np.array([len(time) for time in times])
    needed = np.maximum(_LEAST_OVERLAP * np.minimum.outer(counts, counts), MIN_NIGHTS / 2)
    related = np.equal.outer(fit.model.quasars, fit.model.quasars)
    return connected_components(related & (np.maximum(covered, covered.T) >= needed))[1]


def hardly_vary(fit: Fit) -> np.ndarray:
    """For each image, whether its curve scatters little more than its noise does."""
    data = fit.model.data
    process = fit.model.process(fit.parameters)
    shared = process.coefficient[:, process.term.shape[1] - fit.model.n_shared :]
    chi2 = data.value**2 / (process.noise + (shared**2).sum(axis=1))
    return np.bincount(data.image, chi2) / np.bincount(data.image) < _QUIET


def doubt(delay: Delay, top: float, overlaps: bool, quiet: list[str], max_delay: float) -> str:
    """The reason to flag a delay, or "".

    Args:
        top: days, the width of a normal distribution with the curvature of the peak's top.
        overlaps: whether the curves overlap at the delay's most probable peak.
        quiet: the labels of those of its two curves that hardly vary.
        max_delay: days, the limit of the search.
    """
    best, *others = delay.peaks
    wide = delay.dt_err > max(_WIDE, _WIDE_SHARE * abs(delay.dt))
    if (best.probability < SECURE or wide) and quiet:
        return f"too little variability: the noise hides the variations of {' and '.join(quiet)}"
    if delay.unrelated > 0.5:
        return (
            f"no common variations at any delay up to {max_delay:g} days (probability "
            f"{delay.unrelated:.0%}): the curves may be of unrelated quasars, or overlap too little"
        )
    if not overlaps:
        return f"too little overlap: at {delay.dt:.0f} days the curves' seasons hardly meet"
    if best.probability < SECURE:
        if others and (
            sum(peak.probability for peak in others) > delay.unrelated
            or others[0].probability > best.probability / 3
        ):
            second = others[0]
            return (
                f"a second peak: {second.dt:.1f} ± {second.dt_err:.1f} days has a probability of "
                f"{second.probability:.1%}, against {best.probability:.1%}"
            )
        return (
            f"too little variability in common: the peak has a probability of only "
            f"{best.probability:.1%}, and the curves may match by chance"
        )
    if wide and delay.dt_err > _WIDEST:
        return f"too little variability: the delay is uncertain by {delay.dt_err:.0f} days"
    if wide and delay.dt_err > _NOT_NORMAL * top:
        return f"a second peak: several peaks or shoulders lie within ±{2 * delay.dt_err:.0f} days"
    if abs(delay.dt) + 2 * delay.dt_err > max_delay:
        return f"at the limit of the search, {max_delay:g} days; raise --max-delay"
    return ""
