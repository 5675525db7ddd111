"""The posterior over mass models, from the Hessian at the optimum.

Quasar positions are known far better than the slope, so the posterior is a thin curved sheet. It
is taken to be Gaussian in coordinates that flatten the sheet: a draw is moved until its images lie
where the Gaussian's linear model puts them. Weights then hold that move's Jacobian, and swap the
optimiser's normal prior for the true one with its bounds. Where the sheet is strongly curved, some
hundred rendered draws correct the Gaussian itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from helpers.lensing import model as m
from helpers.lensing.solver import fermat_differences
from helpers.mixture import Mixture, effective_size, normalised, weighted_moments
from helpers.simulation.prior import Prior
from lensh0.fit.priors import log_prior
from lensh0.fit.solve.linear import inverse
from lensh0.fit.solve.optimise import Optimum, mass_rows
from lensh0.model.deflectors import CENTRE, POWER_LAW, SHEAR, SOURCE, newton_step
from lensh0.model.lens import Lens

_P = len(m.PARAMETERS)
_STRETCH = 2.0  # the most ln Jacobian that counts; more marks a draw where the bending is singular
_BENT = 0.2  # sigmas of curvature beyond which the Gaussian is checked against the pixels
_FAINT_RING = 0.05  # gamma's error, below which it never is
_RENDERED = 800  # draws for that check
_HEAVIEST = 5  # times the mean weight, so that one stray draw cannot spoil it


def reported_rows(lens: Lens) -> np.ndarray:
    """The paper's 11 parameters, with ln R_source for R_source, and then the rest of the mass."""
    places = {
        **{f"center_{axis}": (CENTRE, axis) for axis in "xy"},
        **{f"source_{axis}": (SOURCE, axis) for axis in "xy"},
        **{
            name: (block, name)
            for block in (POWER_LAW, SHEAR)
            for name in lens.parameters.blocks[block]
        },
        "R_source": (lens.bands[0].host, "ln_R"),
    }
    rows = [lens.parameters.row(*places[name]) for name in m.PARAMETERS]
    return np.r_[rows, np.setdiff1d(mass_rows(lens), rows)].astype(int)


@dataclass(frozen=True, eq=False)
class FitPosterior:
    """The posterior of one lens's mass, given its pixels.

    A model is a vector of p numbers: the paper's 11, and then any multipoles and companions.
    """

    lens: Lens  # the best model
    gaussian: Mixture  # in the flat coordinates: `transform` takes its draws
    covariance: np.ndarray  # (p, p) of the Laplace approximation, for this one choice of model
    prior: Prior
    moves: np.ndarray  # (p, 2k): the cheapest ways to move the images off the quasars

    @cached_property
    def rows(self) -> np.ndarray:
        """Of the p parameters among the lens's."""
        return reported_rows(self.lens)

    @property
    def best(self) -> np.ndarray:
        """The most probable model (p,)."""
        return self._models(self.lens.parameters.values[None, self.rows])[0]

    @staticmethod
    def _models(points: np.ndarray) -> np.ndarray:
        models = points.copy()
        models[:, m.R_SOURCE] = np.exp(points[:, m.R_SOURCE])
        return models

    def values(self, points: np.ndarray) -> np.ndarray:
        """All the lens's parameters (n, parameters), with the mass of `points` (n, p)."""
        values = np.tile(self.lens.parameters.values, (len(points), 1))
        values[:, self.rows] = points
        return values.clip(*np.nan_to_num(self._wide_limits))

    @cached_property
    def _wide_limits(self) -> np.ndarray:
        """The limits of the main lens alone: a companion's mass is cut by the weights."""
        p = self.lens.parameters
        limits = np.array([[-np.inf], [np.inf]]) * np.ones(len(p.values))
        limits[:, p.rows[POWER_LAW]] = p.priors[2:, p.rows[POWER_LAW]]
        return limits

    def _offsets(self, points: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From z (n, k) to the images of models (n, p): offsets (n, 2k), and slopes (n, 2k, p)."""
        rays = self.lens.mass.near_images(self.lens.parameters, z, self.values(points))
        moves = np.zeros((len(self.rows) + 1, *z.shape), complex)
        for j, row in enumerate(self.rows):
            moves[j] = rays.derivatives.get(row, 0)
        moves[-1] = rays.miss
        moves = newton_step(moves, rays.derivatives)
        moves = np.concatenate([moves.real, moves.imag], 2).transpose(1, 2, 0)
        return moves[..., -1], moves[..., :-1]

    @cached_property
    def _sheet(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best model's images (k,), their slopes (2k, p), and a least-squares gain (p, 2k)."""
        p, quasars = self.lens.parameters, self.lens.quasars()
        images = self.lens.mass.images(p, quasars)[0][0]
        images = np.where(np.isfinite(images), images, quasars)
        slopes = self._offsets(p.values[None, self.rows], images[None])[1][0]
        return images, slopes, self.moves @ np.linalg.pinv(slopes @ self.moves, 1e-12)

    def bend(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Parameters (n, p), images (n, k) and ln Jacobians (n,), which are -inf where it fails."""
        images, slopes, gain = self._sheet
        moves, k = (draws - self.lens.parameters.values[self.rows]) @ slopes.T, len(images)
        targets, points = images + moves[:, :k] + 1j * moves[:, k:], draws.copy()
        log_volume, left = np.full(len(draws), -np.inf), np.arange(len(draws))
        with np.errstate(all="ignore"):
            for _ in range(7):
                offsets, local = self._offsets(points[left], targets[left])
                response = local @ gain
                size = np.abs(np.linalg.det(np.nan_to_num(response)))
                sound = (size > 1e-9) & np.isfinite(size + offsets.sum(1))
                left, offsets, size = left[sound], offsets[sound], size[sound]
                points[left] -= (
                    np.linalg.solve(response[sound], offsets[..., None])[..., 0] @ gain.T
                )
                done = np.abs(offsets).max(1) < 3e-4
                log_volume[left[done]] = np.minimum(-np.log(size[done]), _STRETCH)
                if not len(left := left[~done]):
                    break
        astray = np.abs(points - draws)[:, m.GAMMA] > 3 * self.gaussian.std[m.GAMMA]
        log_volume[astray] = -np.inf  # it has jumped to another solution of the lens equation
        return np.where(np.isfinite(log_volume)[:, None], points, draws), targets, log_volume

    def log_prior_ratio(self, points: np.ndarray) -> np.ndarray:
        """ln(true prior / the optimiser's normal one) of parameters (n, p), up to a constant.

        Once the host has pixels, R_source is only that of its smooth part, and keeps its prior.
        """
        mean, std, low, high = self.lens.parameters.priors[:, self.rows]
        pulls, rigid = ((points - mean) / std)[:, :_P], not self.lens.bands[0].blocks
        if not rigid:
            pulls[:, m.R_SOURCE] = 0
        ratio = log_prior(self._models(points), self.prior, rigid) + (pulls**2).sum(1) / 2
        ratio += rigid * points[:, m.R_SOURCE]
        inside = np.delete((points >= low) & (points <= high), m.R_SOURCE, 1).all(1)
        return np.where(inside, ratio, -np.inf)

    def transform(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Models (n, p) and log weights (n,) of draws from `gaussian`."""
        points, _, log_volume = self.bend(draws)
        return self._models(points), log_volume + self.log_prior_ratio(points)

    def fermat(self, models: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Fermat potentials (n, k - 1) of models (n, p), less the first image's; NaN if lost."""
        if models.shape[1] == _P:  # the paper's solver also knows when there are further images
            return fermat_differences(models, positions)
        with np.errstate(all="ignore"):
            mass, p = self.lens.mass, self.lens.parameters
            fermat = mass.images(p, self._sheet[0], self.values(models))[1]
        return fermat[:, 1:] - fermat[:, :1]


def light_rows(lens: Lens) -> np.ndarray:
    """The parameters that neither are reported nor are tied to those that are."""
    tied = np.flatnonzero(np.abs(lens.ties().jacobian).sum(0))
    return np.setdiff1d(np.arange(len(lens.parameters.values)), np.r_[reported_rows(lens), tied])


def images_near(optimum: Optimum, values: np.ndarray) -> np.ndarray:
    """Model images (n, pixels) of a rigid fit, at parameters (n, parameters) near its optimum.

    The lensed host is rendered. The lens galaxy, the quasars and the sky are so well measured that
    the image is linear in them.
    """
    lens, (rendering,) = optimum.lens, optimum.renderings
    p, (band,) = lens.parameters, lens.bands
    curved = np.r_[mass_rows(lens), p.rows[band.host]]
    hosts = np.tile(p.values, (len(values), 1))
    hosts[:, curved] = values[:, curved]
    linear = (values - hosts)[:, rendering.rows] @ rendering.jacobian
    others = rendering.total - rendering.host + linear
    return others + band.host_images(map(p.at, hosts), lens.mass)


def _excess(optimum: Optimum, posterior: FitPosterior, draws: np.ndarray) -> np.ndarray:
    """ln(true posterior / Gaussian) at draws (n, p), with the galaxies refitted linearly."""
    lens, rows, rest = optimum.lens, posterior.rows, light_rows(optimum.lens)
    p, (mean, std, low, high) = lens.parameters, lens.parameters.priors
    (band,), (rendering,) = lens.bands, optimum.renderings
    jacobian = rendering.jacobian[np.argsort(rendering.rows)][rest]
    weighted = jacobian / band.variance
    refit = inverse(weighted @ jacobian.T + np.diag(std[rest] ** -2))[0]
    steps = (draws - p.values[rows]) @ np.linalg.solve(
        posterior.covariance, optimum.covariance[rows]
    )
    values = p.values + steps
    values[:, rows] = posterior.bend(draws)[0]
    values = values.clip(low, high)
    residuals, priors = band.imaging.data - images_near(optimum, values), (values - mean) / std
    # Bending leaves the ties' offsets what the straight step would give, if they were linear.
    offsets, widths, slopes = lens.ties()
    ties = (offsets + steps @ slopes.T) / widths
    pulls = residuals @ weighted.T - (priors / std)[:, rest]
    costs = (residuals**2 / band.variance).sum(1) + (priors**2).sum(1) + (ties**2).sum(1)
    costs -= (pulls @ refit * pulls).sum(1)
    return np.nan_to_num(-costs / 2, nan=-np.inf) - posterior.gaussian.log_density(draws)


def _corrected(optimum: Optimum, posterior: FitPosterior, rng: np.random.Generator) -> Mixture:
    """The Gaussian, changed by as much as the true likelihood changes the moments of its draws."""
    gaussian = posterior.gaussian
    if gaussian.std[m.GAMMA] < _FAINT_RING:  # a bright host cannot be refitted in one linear step
        return gaussian
    draws = gaussian.sample(300, rng)
    if (
        np.quantile(np.abs(posterior.bend(draws)[0] - draws) / gaussian.std, 0.9, axis=0).max()
        < _BENT
    ):
        return gaussian
    draws = gaussian.sample(4 * _RENDERED, rng)
    log_weights = posterior.transform(draws)[1]
    if (
        not np.isfinite(log_weights).any()
        or effective_size(weights := normalised(log_weights)) < _RENDERED
    ):
        return gaussian
    draws = draws[rng.choice(len(draws), _RENDERED, p=weights)]
    weights = normalised(_excess(optimum, posterior, draws)).clip(0, _HEAVIEST / _RENDERED)
    weights /= weights.sum()
    if effective_size(weights) < _RENDERED / 3:
        return gaussian
    precision, pull = inverse(gaussian.covariance)[0], np.zeros(draws.shape[1])
    for sign, each in ((1, weights), (-1, np.full(_RENDERED, 1 / _RENDERED))):
        mean, covariance = weighted_moments(draws - gaussian.mean, each)
        change = sign * inverse(covariance)[0]
        precision, pull = precision + change, pull + change @ mean
    if linalg.eigvalsh(precision, inverse(gaussian.covariance)[0])[0] < 0.3:
        return gaussian
    covariance = inverse(precision)[0]
    return Mixture(np.ones(1), (gaussian.mean + covariance @ pull)[None], covariance[None])


def posterior_at(
    optimum: Optimum, scatter: np.ndarray, prior: Prior, rng: np.random.Generator
) -> FitPosterior:
    """The posterior about an optimum, with the light and the PSF integrated out.

    `scatter` is the covariance that the choice of model adds to the parameters.
    """
    lens, rows = optimum.lens, reported_rows(optimum.lens)
    mean, covariance = lens.parameters.values[rows], optimum.covariance[np.ix_(rows, rows)]
    moves = optimum.covariance[rows] @ lens.image_offsets()[1].T
    gaussian = Mixture(np.ones(1), mean[None], covariance[None])
    posterior = FitPosterior(lens, gaussian, covariance, prior, moves)
    if lens.bands[0].blocks:
        covariance = covariance + scatter[np.ix_(rows, rows)]
        return replace(posterior, gaussian=Mixture(np.ones(1), mean[None], covariance[None]))
    if len(rows) > _P or len(lens.bands) > 1:  # too many dimensions for a few hundred draws
        return posterior
    return replace(posterior, gaussian=_corrected(optimum, posterior, rng))
