"""Whether a prior, and not the data, has decided a parameter of the population."""

import numpy as np
from scipy.special import ndtr

from helpers.distribution import Distribution

_END = 0.1  # share of a prior that counts as its end
_PILED = 2.0  # times that share of the posterior, in an end that it is pressed against
_CUT = 1.5  # posterior widths from the median, within which a limit cuts the posterior off
_CONFLICT = 3.0  # sigmas between a normal prior and the data
_NO_SCATTER = 0.02  # a scatter that is pressed against so low a limit is merely small


def _is_scatter(name: str) -> bool:
    return "scatter" in name or "error" in name


def _pressed(
    name: str, prior: Distribution, domain: tuple[float, float], points: np.ndarray
) -> str:
    """A warning if the posterior piles up at a limit of its prior, or ""."""
    grid = np.linspace(1e-4, 1 - 1e-4, 2001)
    values = prior.quantile(grid)
    inside = grid[(values >= domain[0]) & (values <= domain[1])]
    shares = ((ndtr(points) - inside[0]) / (inside[-1] - inside[0])).clip(0, 1)
    samples = prior.quantile(ndtr(points))
    lower, upper = np.clip(prior.bounds, *domain)
    for side, limit, gaps in (("lower", lower, shares), ("upper", upper, 1 - shares)):
        if name == "anisotropy_radius" and side == "upper" and limit == domain[1]:
            continue  # the orbits are merely isotropic
        if _is_scatter(name) and side == "lower" and limit <= _NO_SCATTER:
            continue
        with np.errstate(divide="ignore"):  # a lognormal prior need have no lower limit
            scaled, edge = (np.log(samples), np.log(limit)) if prior.log else (samples, limit)
        is_cut = abs(np.median(scaled) - edge) < _CUT * scaled.std()
        if is_cut and np.mean(gaps < _END) > _PILED * _END:
            return (
                f"{name} is pressed against its {side} limit of {limit:g}: the edge of its prior, "
                "and not the data, may decide H0; widen that prior"
            )
    return ""


def _conflict(name: str, prior: Distribution, points: np.ndarray) -> str:
    """A warning if the posterior lies far out in a normal prior, or ""."""
    if not prior.std or (_is_scatter(name) and points.mean() < 0):
        return ""
    # For a normal likelihood, this is the gap between it and the prior over their joint error.
    sigmas = abs(points.mean()) / max(1 - points.var(), 0.1) ** 0.5
    if sigmas <= _CONFLICT:
        return ""
    median = np.median(prior.quantile(ndtr(points)))
    return (
        f"the data pull {name} to {median:.3g}, and disagree with its prior by "
        f"{sigmas:.1f} sigma: that prior may decide H0; widen it"
    )


def edge_warning(
    name: str, prior: Distribution, domain: tuple[float, float], points: np.ndarray
) -> str:
    """A warning if a posterior is pressed against a limit, or far out in a normal prior; or "".

    `points` (n,) are its samples, in the coordinate where the `prior` is a unit normal. `domain`
    holds the values beyond which the parameter has no meaning.
    """
    return _pressed(name, prior, domain, points) or _conflict(name, prior, points)
