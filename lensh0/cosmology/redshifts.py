"""Marginalising over uncertain redshifts.

Delays and pixels measure D_dt whatever the redshifts are, but the D_dt that a cosmology predicts
depends on them. So a lens is replaced by one that has exactly the stated redshifts, and whose
likelihood is the average over the true ones. Those have independent normal priors, cut to
0 < z_lens < z_source.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from helpers.h0.likelihood import SPAN, DdtLikelihood
from helpers.mixture import median_and_spread
from lensh0.cosmology.cosmic_distances import Geometry
from lensh0.cosmology.lenses import Constraints, convolved
from lensh0.cosmology.predicted_dispersions import Kinematics, leading_errors

Pair = tuple[float, float]  # of the lens and the source
_REACH = 5.0  # σ of a redshift
_NODES = {1: 2001, 2: 121}  # for each redshift, by the number that are uncertain
_MOST_BINS = 2000


@lru_cache(maxsize=8)
def _changes(stated: Pair, errors: Pair, omega_m: float) -> np.ndarray:
    """(3, n): weights of true redshifts, and ln D_dt and ln(D_s / D_ds) minus the stated ones'."""
    pulls = np.linspace(-_REACH, _REACH, _NODES[2 if all(errors) else 1])
    grid = np.reshape(np.meshgrid(*(pulls if error else [0.0] for error in errors)), (2, -1))
    true = np.array(stated)[:, None] + np.array(errors)[:, None] * grid
    allowed = (true[0] > 1e-6) & (true[1] > true[0] + 1e-6)
    weights = np.exp(-(grid[:, allowed] ** 2).sum(0) / 2)
    geometry = Geometry(*np.column_stack([stated, true[:, allowed]]))
    logs = np.log(geometry.flat_distances(omega_m))
    return np.vstack([weights / weights.sum(), (logs[:, 1:] - logs[:, :1]).clip(-SPAN, SPAN)])


def marginal_distance(likelihood: DdtLikelihood, errors: Pair, omega_m: float) -> DdtLikelihood:
    """The likelihood of the D_dt at the stated redshifts, whose 1σ uncertainties are `errors`."""
    weights, shifts, _ = _changes((likelihood.z_lens, likelihood.z_source), errors, omega_m)
    median, spread = median_and_spread(shifts, weights)
    # Shifts that the likelihood cannot tell apart are merged.
    step = max(likelihood.width / 5, np.ptp(shifts) / _MOST_BINS)
    _, bins = np.unique(np.rint(shifts / step), return_inverse=True)
    shares = np.bincount(bins, weights)
    merged = np.bincount(bins, weights * shifts) / shares
    centre = likelihood.centre - median
    width = np.hypot(likelihood.width, spread)
    return convolved(likelihood, merged, shares, centre, width)


def _marginal_stars(
    stars: Kinematics, distance: DdtLikelihood | None, changes: np.ndarray
) -> Kinematics:
    """To first order in the changes u of ln D_dt and v of ln(D_s / D_ds), which are correlated.

    The dispersions scale as exp(v / 2). `distance` is the lens's own, if it has one.
    """
    weights, pair = changes[0], changes[1:]
    u, v = pair @ weights
    (uu, uv), (_, vv) = np.cov(pair, aweights=weights, ddof=0)
    uu = max(uu, 1e-30)
    share = uu / (uu + distance.width**2) if distance else 0.0  # of a change in distance, due to u
    pivot = distance.centre if distance else stars.pivot
    mean = stars.mean + stars.slope * (pivot - stars.pivot)
    along = mean / 2 * uv / uu  # the change in root J with u
    more = [
        (stars.slope + along) * np.sqrt(uu * (1 - share)),
        mean / 2 * np.sqrt(max(vv - uv**2 / uu, 0)),
    ]
    terms = np.vstack([np.moveaxis(stars.errors, 2, 0), more])
    scale = np.exp(v / 2)
    return replace(
        stars,
        mean=scale * mean,
        slope=scale * ((1 - share) * stars.slope - share * along),
        errors=scale * leading_errors(terms, stars.mean.shape),
        pivot=pivot - float(u),
    )


def marginal_constraints(lens: Constraints, errors: Pair, omega_m: float) -> Constraints:
    """A lens's distance and dispersions at the stated redshifts, likewise."""
    distance, stars = lens.distance, lens.kinematics
    if stars:
        changes = _changes(lens.redshifts, errors, omega_m)
        stars = _marginal_stars(stars, distance, changes)
    if distance:
        distance = marginal_distance(distance, errors, omega_m)
    return replace(lens, distance=distance, kinematics=stars)
