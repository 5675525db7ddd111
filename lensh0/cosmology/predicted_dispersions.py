"""What a lens's mass model predicts for its dispersions, in the form that the population needs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lensh0.cosmology.jeans import Anisotropy, Tracer, jeans_weights, power_law_speeds
from lensh0.inputs.kinematics import AnyAperture, Dispersions

ANISOTROPIES: dict[Anisotropy, np.ndarray] = {
    "constant": np.linspace(-1, 0.8, 19),
    "radius": np.geomspace(0.1, 5, 19),
}
ERROR_TERMS = 3
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def kind_index(kind: Anisotropy) -> int:
    """The place of a kind of anisotropy along the first axis of the predictions."""
    return list(ANISOTROPIES).index(kind)


def leading_errors(terms: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`Kinematics.errors`: the few terms that hold most of the covariance of many `terms` (n, ...).

    `shape` is that of `Kinematics.mean`.
    """
    _, sizes, axes = np.linalg.svd(terms.reshape(len(terms), -1), full_matrices=False)
    errors = (sizes[:, None] * axes)[:ERROR_TERMS].reshape(-1, *shape)
    return np.moveaxis(errors, 0, 2)


@dataclass(frozen=True, eq=False)
class Kinematics:
    """One lens's k measured dispersions, and the posterior of its model's root of J.

    The predictions' first two axes are the kinds and the values of ANISOTROPIES. Given the model's
    x = ln D_dt, root J is normal about `mean` + `slope` (x - `pivot`), and its covariance is the
    sum of the outer products of the `errors`.
    """

    z_lens: float
    z_source: float
    sigma_v: np.ndarray  # (k,) km/s
    covariance: np.ndarray  # (k, k) km^2/s^2
    survey: str
    mean: np.ndarray  # (2, 19, k)
    slope: np.ndarray  # (2, 19, k)
    errors: np.ndarray  # (2, 19, ERROR_TERMS, k)
    pivot: float  # ln Mpc


def root_j(
    apertures: tuple[AnyAperture, ...], tracers: list[Tracer], speeds: np.ndarray
) -> np.ndarray:
    """(tracers, models, 2, 19, apertures), for the models' `speeds` (models, radii)."""
    weights = [
        [jeans_weights(tracer, apertures, *kind) for kind in ANISOTROPIES.items()]
        for tracer in tracers
    ]
    return np.sqrt(np.moveaxis(np.array(weights) @ speeds.T, -1, 1).clip(1e-12))


def predicted(
    dispersions: Dispersions,
    redshifts: tuple[float, float],
    tracer: Callable[[float], Tracer],
    speeds: np.ndarray,
    weights: np.ndarray,
    distances: tuple[np.ndarray, np.ndarray] | None = None,
) -> Kinematics:
    """From n weighted mass models, with `speeds` (n, radii).

    `tracer` gives the stars with their size off by a number of sigmas. `distances` holds each
    model's ln D_dt and its error, each (n,), where delays tie the two together.
    """
    draws = root_j(dispersions.apertures, list(map(tracer, _NODES)), speeds)
    shape = draws.shape[2:]
    shares = np.outer(_WEIGHTS, weights / weights.sum()).ravel()
    draws = draws.reshape(len(shares), -1)
    mean = shares @ draws
    offsets = draws - mean
    if distances is None:
        pivot = 0.0
        slope = np.zeros_like(mean)
        spread = offsets * shares[:, None] ** 0.5
    else:  # regress root J on ln D_dt
        log_ddt, error = np.tile(distances, len(_NODES))
        pivot = float(shares @ log_ddt)
        noise = float(shares @ error**2)
        lever = log_ddt - pivot
        slope = (shares * lever) @ offsets / (shares @ lever**2 + noise)
        spread = (offsets - np.outer(lever, slope)) * shares[:, None] ** 0.5
        spread = np.vstack([spread, noise**0.5 * slope])
    return Kinematics(
        *redshifts,
        np.array(dispersions.sigma_v),
        np.array(dispersions.covariance),
        dispersions.survey,
        mean.reshape(shape),
        slope.reshape(shape),
        leading_errors(spread, shape),
        pivot,
    )


def hernquist_tracer(r_eff: float, error: float) -> Callable[[float], Tracer]:
    """The `tracer` of `predicted`, for a half-light radius and its error in arcsec.

    As in hierArc, an anisotropy radius is in units of the stated radius.
    """

    def tracer(pull: float) -> Tracer:
        stars = Tracer.hernquist(max(r_eff + pull * error, r_eff / 20))
        return Tracer(stars.density, r_eff)

    return tracer


def from_published(
    dispersions: Dispersions,
    redshifts: tuple[float, float],
    theta_E: tuple[float, float],
    gamma: tuple[float, float],
    r_eff: tuple[float, float],
) -> Kinematics:
    """Of a power law with Hernquist's light. Each value comes with its independent error."""
    radii, slopes = np.meshgrid(*(value + error * _NODES for value, error in (theta_E, gamma)))
    speeds = power_law_speeds(radii.ravel(), slopes.ravel().clip(1.1, 2.9))
    weights = np.outer(_WEIGHTS, _WEIGHTS).ravel()
    return predicted(dispersions, redshifts, hernquist_tracer(*r_eff), speeds, weights)
