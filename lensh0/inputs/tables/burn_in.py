"""Whether a Markov chain has settled, and how much of its start to drop."""

import math

import numpy as np

_STARTS = (0.3, 0.2, 0.1, 0.05, 0.02)  # shares of a chain that are held against its second half
_FAR = 2.5  # sigmas of that half at which the median sample of a start betrays burn-in
_HARMLESS_SHIFT = 0.2  # of the mean, in sigmas
_HARMLESS_WIDENING = 1.1  # of sigma, as a factor
_MOST_WALKERS = 512
_FEWEST_STEPS = 100
_SETTLING = 5  # autocorrelation times that are dropped from an emcee chain


def _unsettled(ddt: np.ndarray) -> tuple[float, float] | None:
    """The share of samples (n,) that lie far from the second half's, and how far in sigmas."""
    late = ddt[len(ddt) // 2 :]
    low, middle, high = np.percentile(late, [16, 50, 84])
    sigma = (high - low) / 2
    is_centred = abs(ddt.mean() - late.mean()) < _HARMLESS_SHIFT * sigma
    if sigma == 0 or (is_centred and ddt.std() < _HARMLESS_WIDENING * late.std()):
        return None
    for share in _STARTS:
        start = ddt[: max(round(share * len(ddt)), 20)]
        offset = float(np.median(np.abs(start - middle)) / sigma)
        if offset > _FAR:
            return share, offset
    return None


def burn_in_doubt(ddt: np.ndarray, weights: np.ndarray) -> str:
    """Whether samples (n,), in the order of their file, still hold their burn-in; or "".

    The start of the chain is held against its second half (Geweke 1992). The walkers may be
    interleaved, or follow each other. Sorted samples have no start, and the first of a nested
    sampler's have no weight.
    """
    n = len(ddt)
    steps = np.diff(ddt)
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    if n < _FEWEST_STEPS or is_sorted or weights[: n // 10].mean() < 0.2 * weights.mean():
        return ""
    for walkers in range(1, min(_MOST_WALKERS, n // _FEWEST_STEPS) + 1):
        if n % walkers:
            continue
        drift = _unsettled(ddt.reshape(walkers, -1).T.ravel())
        if drift is None:
            continue
        share, offset = drift
        if walkers == 1:
            whose, remedy = "the samples", "give burn_in, the share of the chain to drop"
        else:
            whose, remedy = "each walker's samples", "delete the start of each walker"
        return (
            f"the samples drift, as during burn-in: the first {share:.0%} of {whose} lie "
            f"{offset:.1f} sigma from the second half; {remedy}. If the file joins the "
            "chains of different models, shuffle it"
        )
    return ""


def settling_steps(ddt: np.ndarray) -> int:
    """How many steps to drop from a chain (steps, walkers): at most half of them."""
    from emcee.autocorr import integrated_time  # slow to import

    half = len(ddt) // 2
    late = ddt[half:]
    with np.errstate(all="ignore"):
        correlation_time = float(np.nan_to_num(integrated_time(late, tol=0)[0], nan=half))
    offsets = np.abs(ddt[:half] - np.median(late)).mean(1)  # 0.8 sigma once it has settled
    settled = np.flatnonzero(offsets < late.std())
    arrival = int(settled[0]) if len(settled) else half
    return min(arrival + math.ceil(_SETTLING * max(correlation_time, 1)), half)
