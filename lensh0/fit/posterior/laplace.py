"""The posterior over the mass of one solved model, from the Hessian at its optimum.

Quasar positions are known far better than the slope, so the posterior is a thin curved sheet. It
is taken to be Gaussian in coordinates that flatten the sheet: a draw is moved until its images lie
where the Gaussian's linear model puts them. Weights then hold that move's Jacobian, and swap the
optimiser's normal prior for the true one with its bounds.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from helpers.distribution import Distribution
from helpers.lensing import model as m
from helpers.lensing.solver import fermat_differences
from helpers.mixture import Mixture
from helpers.simulation.prior import Prior
from lensh0.fit.priors import PARTNERS, log_prior
from lensh0.fit.solve.optimise import Optimum
from lensh0.fit.user_priors import column_name, column_rows, to_file
from lensh0.model.deflectors import POWER_LAW, Deflectors, inverse_magnification, newton_step
from lensh0.model.parameters import Parameters

_N_PAPER = len(m.PARAMETERS)
_SHAPE = [m.GAMMA1, m.GAMMA2, m.E1, m.E2, m.SOURCE_X, m.SOURCE_Y]
_STRETCH = 2.0  # the most ln Jacobian that counts; more marks a draw where the bending is singular
_NEAR_LIMIT = 3.5  # sigma from the mean, within which a limit shapes the draws


def _into_interval(draws: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit normal draws (n,) at the same quantiles of the normal that is cut at `ends` (2, n).

    Also returns the ln of the probability (n,) that lies between the ends.
    """
    sign = np.where(ends.sum(0) > 0, -1, 1)  # work in the lower tail, which is precise
    log_below, log_up_to_end = special.log_ndtr(np.sort(sign * ends, 0))
    log_mass = log_up_to_end + np.log1p(-np.exp(log_below - log_up_to_end))
    log_quantile = np.logaddexp(log_below, log_mass + special.log_ndtr(sign * draws))
    return sign * special.ndtri_exp(log_quantile), log_mass


@dataclass(frozen=True, eq=False)
class FitPosterior:
    """The posterior of one model's mass, given the pixels.

    A model is a vector of p numbers: the paper's 11, and then any multipoles and companions. A
    point is the same with ln R_source for R_source. Both are in the frame of the first cutout.
    """

    parameters: Parameters  # the best ones
    mass: Deflectors
    quasars: np.ndarray  # (k,) their fitted x + iy, arcsec
    names: tuple[str, ...]  # of the p parameters, as the tables have them
    rows: np.ndarray  # (p,) of those among all the parameters
    gaussian: Mixture  # in the flat coordinates: `transform` takes its draws
    moves: np.ndarray  # (p, 2k): the cheapest ways to move the images off the quasars
    prior: Prior
    priors: Mapping[str, Distribution]  # the user's, by name, in the frame of the file
    origin: np.ndarray  # (2,) the cutout's centre in that frame, arcsec
    rigid: bool  # whether the host is a Sersic profile alone

    @property
    def best(self) -> np.ndarray:
        """The most probable model (p,)."""
        return self.models(self.parameters.values[None, self.rows])[0]

    @staticmethod
    def models(points: np.ndarray) -> np.ndarray:
        """The models (n, p) of points (n, p)."""
        models = points.copy()
        models[:, m.R_SOURCE] = np.exp(points[:, m.R_SOURCE])
        return models

    def values(self, points: np.ndarray) -> np.ndarray:
        """All the lens's parameters (n, parameters), with the mass of `points` (n, p)."""
        p = self.parameters
        values = np.tile(p.values, (len(points), 1))
        main = p.rows[POWER_LAW]
        values[:, self.rows] = points
        values[:, main] = values[:, main].clip(*p.priors[2:, main])  # else it cannot be computed
        return values

    def _offsets(self, points: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From z (n, k) to the images of points (n, p): offsets (n, 2k), Jacobians (n, 2k, p)."""
        rays = self.mass.near_images(self.parameters, z, self.values(points))
        moves = np.zeros((len(self.rows) + 1, *z.shape), complex)
        for j, row in enumerate(self.rows):
            moves[j] = rays.derivatives.get(row, 0)
        moves[-1] = rays.miss
        moves = newton_step(moves, rays.derivatives)
        moves = np.concatenate([moves.real, moves.imag], 2).transpose(1, 2, 0)
        return moves[..., -1], moves[..., :-1]

    @cached_property
    def _near_limit(self) -> np.ndarray:
        """Which of the p parameters are free, and have a limit near enough to matter."""
        low, high = self.parameters.priors[2:, self.rows]
        room = np.minimum(self.gaussian.mean - low, high - self.gaussian.mean) / self.gaussian.std
        return (room < _NEAR_LIMIT) & self.parameters.free[self.rows]

    @cached_property
    def _sheet(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best model's images (k,), their Jacobian (2k, p) and a least-squares gain (p, 2k)."""
        p = self.parameters
        images = self.mass.images(p, self.quasars)[0][0]
        images = np.where(np.isfinite(images), images, self.quasars)
        jacobian = self._offsets(p.values[None, self.rows], images[None])[1][0]
        held = self._near_limit | ~p.free[self.rows]
        held[:_N_PAPER] &= ~p.free[
            self.rows[:_N_PAPER]
        ]  # the images need the main lens's parameters
        moves = self.moves * ~held[:, None]
        return images, jacobian, moves @ np.linalg.pinv(jacobian @ moves, 1e-12)

    def bend(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points (n, p), images (n, k) and ln Jacobians (n,), which are -inf where it fails.

        Where fixed parameters leave too few to place every image, the images may miss a little.
        """
        images, jacobian, gain = self._sheet
        k = len(images)
        moves = (draws - self.parameters.values[self.rows]) @ jacobian.T
        targets = images + moves[:, :k] + 1j * moves[:, k:]
        reachable = jacobian @ gain  # projects onto the moves of the images that the mass can make
        points = draws.copy()
        log_volume = np.full(len(draws), -np.inf)
        pending = np.arange(len(draws))
        with np.errstate(all="ignore"):
            for _ in range(7):  # Newton's method
                offsets, local = self._offsets(points[pending], targets[pending])
                offsets = offsets @ reachable.T
                response = reachable @ local @ gain + np.eye(2 * k) - reachable
                volume = np.abs(np.linalg.det(np.nan_to_num(response)))
                sound = (volume > 1e-9) & np.isfinite(volume + offsets.sum(1))
                pending, offsets, volume = pending[sound], offsets[sound], volume[sound]
                steps = np.linalg.solve(response[sound], offsets[..., None])[..., 0]
                points[pending] -= steps @ gain.T
                done = np.abs(offsets).max(1) < 3e-4
                log_volume[pending[done]] = np.minimum(-np.log(volume[done]), _STRETCH)
                pending = pending[~done]
                if len(pending) == 0:
                    break
        # A draw that moves this far has jumped to another solution of the lens equation.
        columns = [m.GAMMA] if self.parameters.free[self.rows[m.GAMMA]] else _SHAPE
        sigmas_moved = np.linalg.norm(((points - draws) / self.gaussian.std)[:, columns], axis=1)
        log_volume[sigmas_moved > 3] = -np.inf
        return np.where(np.isfinite(log_volume)[:, None], points, draws), targets, log_volume

    def within_limits(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws (n, p) of `gaussian`, mapped into the parameters' limits, and ln weights (n,).

        One parameter after another is drawn from its cut normal distribution (Genz 1992). To reject
        draws would leave almost none where several companions' masses may be zero.
        """
        mean, _, low, high = self.parameters.priors[:, self.rows]
        cut = np.flatnonzero(self._near_limit)
        log_weights = np.zeros(len(draws))
        if len(cut):
            covariance, centre = self.gaussian.covariance, self.gaussian.mean[cut]
            root = np.linalg.cholesky(covariance[np.ix_(cut, cut)])
            whitened = linalg.solve_triangular(root, (draws[:, cut] - centre).T, lower=True)
            mapped = whitened.copy()
            for j, row in enumerate(cut):
                limits = np.array([[low[row]], [high[row]]])
                ends = (limits - centre[j] - root[j, :j] @ mapped[:j]) / root[j, j]
                mapped[j], log_mass = _into_interval(whitened[j], ends)
                log_weights += log_mass
            regression = linalg.solve_triangular(root, covariance[cut], lower=True)
            draws = draws + (mapped - whitened).T @ regression
        return np.where(self.parameters.free[self.rows], draws, mean), log_weights

    def _has_population_prior(self, name: str) -> bool:
        """Whether `log_prior` stands in for a parameter's normal prior."""
        if name == "R_source":
            return self.rigid
        return name in m.PARAMETERS and PARTNERS.get(name) not in self.priors

    def log_prior_ratio(self, points: np.ndarray) -> np.ndarray:
        """ln(true prior / the optimiser's normal one) of points (n, p), up to a constant.

        Once the host has pixels, R_source is only that of its smooth part, and keeps its prior.
        """
        mean, std, low, high = self.parameters.priors[:, self.rows]
        free = self.parameters.free[self.rows]
        ratio = log_prior(self.models(points), self.prior, self.rigid, without=self.priors)
        for j in np.flatnonzero(free):
            name = self.names[j]
            if name in self.priors or self._has_population_prior(name):
                ratio += ((points[:, j] - mean[j]) / std[j]) ** 2 / 2
                if name == "R_source":  # a point holds its logarithm
                    ratio += points[:, j]
            if name in self.priors:
                in_file = to_file(name, points[:, j], complex(*self.origin))
                ratio += self.priors[name].log_density(in_file)
        inside = ((points >= low) & (points <= high)) | ~free
        return np.where(np.delete(inside, m.R_SOURCE, 1).all(1), ratio, -np.inf)

    def transform(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Models (n, p) and log weights (n,) of draws from `gaussian`."""
        draws, log_weights = self.within_limits(draws)
        points, _, log_volume = self.bend(draws)
        # The Gaussian holds the normal priors of the draws, and not those of the bent points. For
        # the paper's lens the difference is part of the correction in faint_rings.py.
        if not self.rigid or len(self.rows) > _N_PAPER:
            mean, std = self.parameters.priors[:2, self.rows]
            log_weights += (((draws - mean) ** 2 - (points - mean) ** 2) / std**2).sum(1) / 2
        return self.models(points), log_weights + log_volume + self.log_prior_ratio(points)

    def fermat(self, models: np.ndarray, positions: np.ndarray | None = None) -> np.ndarray:
        """Fermat potentials (n, k - 1) of models (n, p), less the first image's; NaN if lost.

        The images are those at the fitted quasars. `delay_fit` passes `positions` too.
        """
        if (
            models.shape[1] == _N_PAPER
        ):  # the paper's solver also knows when there are further images
            return fermat_differences(models, np.c_[self.quasars.real, self.quasars.imag])
        fermat = self.images(models)[1]
        return fermat[:, 1:] - fermat[:, :1]

    def images(self, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images' x + iy in arcsec and Fermat potentials, each (n, k), of models (n, p)."""
        with np.errstate(all="ignore"):
            return self.mass.images(self.parameters, self._sheet[0], self.values(models))

    def magnifications(self, models: np.ndarray) -> np.ndarray:
        """The signed magnifications (n, k) of the images of models (n, p)."""
        with np.errstate(all="ignore"):
            images = self.images(models)[0]
            rays = self.mass.near_images(self.parameters, images, self.values(models))
            return 1 / inverse_magnification(rays.derivatives)


def posterior_at(optimum: Optimum, prior: Prior, origin: np.ndarray) -> FitPosterior:
    """The posterior about an optimum, with the light and the PSF integrated out.

    `origin` (2,) is the first cutout's, in arcsec. The Gaussian is centred where it would peak if
    the mass had no limits, since `within_limits` then cuts it.
    """
    lens = optimum.lens
    columns = column_rows(lens)
    rows = np.array(list(columns.values()))
    covariance = optimum.covariance[np.ix_(rows, rows)]
    step = optimum.step[rows] / max(1, optimum.remaining_chi2**0.5)
    mean = lens.parameters.values[rows] + step + covariance @ optimum.outward[rows]
    priors = {
        column_name(name, key): users_prior
        for name, users_priors in lens.priors.items()
        for key, users_prior in users_priors.items()
        if column_name(name, key) in columns
    }
    return FitPosterior(
        parameters=lens.parameters,
        mass=lens.mass,
        quasars=lens.quasars(),
        names=tuple(columns),
        rows=rows,
        gaussian=Mixture(np.ones(1), mean[None], covariance[None]),
        moves=optimum.covariance[rows] @ lens.image_offsets()[1].T,
        prior=prior,
        priors=priors,
        origin=origin,
        rigid=not lens.has_linear_terms,
    )
