"""Whether a prior, and not the data, has decided a parameter of the population."""

import numpy as np
from scipy.special import ndtr

from helpers.distribution import Distribution

_END = 0.1  # share of a prior that counts as its end
_PILED = 2.0  # times that share of the posterior, in an end that it is pressed against
_CUT = 1.5  # posterior widths from the median, within which a limit cuts the posterior off
_CONFLICT = 3.0  # sigmas between a normal prior and the data
_NO_SCATTER = 0.02  # a scatter that is pressed against so low a limit is merely small


def edge_warning(
    name: str, prior: Distribution, domain: tuple[float, float], points: np.ndarray
) -> str:
    """A warning if a posterior is pressed against a limit, or far out in a normal prior; or "".

    `points` (n,) are its samples, in the coordinate where the `prior` is a unit normal. `domain`
    holds the values beyond which the parameter has no meaning.
    """
    grid = np.linspace(1e-4, 1 - 1e-4, 2001)
    inside = grid[np.clip(values := prior.quantile(grid), *domain) == values]
    shares = ((ndtr(points) - inside[0]) / (inside[-1] - inside[0])).clip(0, 1)
    limits, found = np.clip(prior.bounds, *domain), prior.quantile(ndtr(points))
    is_scatter = "scatter" in name or "error" in name
    for side, limit, gaps in zip(("lower", "upper"), limits, (shares, 1 - shares), strict=True):
        is_isotropy = (name, side, limit) == ("anisotropy_radius", "upper", domain[1])
        if is_isotropy or (is_scatter and side == "lower" and limit <= _NO_SCATTER):
            continue
        with np.errstate(divide="ignore"):  # a lognormal prior need have no lower limit
            scaled, edge = (np.log(found), np.log(limit)) if prior.log else (found, limit)
        cut = abs(np.median(scaled) - edge) < _CUT * scaled.std()
        if cut and np.mean(gaps < _END) > _PILED * _END:
            return (
                f"{name} is pressed against its {side} limit of {limit:g}: the edge of its prior, "
                "and not the data, may decide H0; widen that prior"
            )
    if prior.std and not (is_scatter and points.mean() < 0):
        # For a normal likelihood, this is the gap between it and the prior over their joint error.
        gap = float(points.mean())
        if abs(sigmas := gap / max(1 - points.var(), 0.1) ** 0.5) > _CONFLICT:
            return (
                f"the data pull {name} to {np.median(found):.3g}, and disagree with its prior by "
                f"{abs(sigmas):.1f} sigma: that prior may decide H0; widen it"
            )
    return ""
