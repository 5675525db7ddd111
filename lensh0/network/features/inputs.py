"""What the network is shown of a quick fit, and the coordinates in which it answers.

The frame is centred on the quick fit's lens, turned towards the first image to arrive, and mirrored
so that the second lies above the axis. The answer is the truth's offset from the quick fit, in
units of that fit's uncertainties. A network that knows nothing therefore returns the quick fit.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, ndimage

from helpers.lensing import model as m
from helpers.mixture import Mixture
from lensh0.network.features.first_guess import N_MASS, smoothed
from lensh0.network.features.quick_fit import MAX_OBJECTS, QuickFit
from lensh0.network.features.stamps import PLACES, SIDE

ANGLES, RADII, CHANNELS = 48, 14, 5  # of the polar view
# The answer: the first ten of the paper's parameters; the Fermat potentials of the fourth, third
# and second image to arrive, less the first's; and gamma. A double leaves two of them idle.
ANSWERS = 14
DELAYS = slice(10, 13)
_PAPER = [*range(10), 13]  # where the answer holds the paper's 11 parameters
_SPINS = {m.X: 1, m.GAMMA1: 2, m.E1: 2, m.SOURCE_X: 1}  # pairs that turn with the frame
_POWERS = np.array([1, 1, 1, 0, 0, 0, 0, 1, 1, 1, 2, 2, 2, 0])  # of length
_FLOORS = np.array([1, 1, 1, 2, 2, 2, 2, 1, 1, 1, 0.7, 0.7, 0.7, 8]) * 1e-3  # least uncertainties
# The answers from the shear on, in the frame, are of order 1 after these factors and offsets.
_ANSWER_FACTORS = np.array([15, 15, 7, 7, 5, 5, 3, 4, 4, 4, 7])
_ANSWER_OFFSETS = np.array([0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 14])
_SMOOTH = dict.fromkeys(("host perturbations", "galaxy perturbations", "wings", "sky"), 0.05)
_SMOOTH |= {"curvatures": 0.3}
_PLAIN = _SMOOTH | {"alignment": 0.05, "host centre": 0.1, "images": 0.6}
# Other assumptions, as factors on the widths of priors. The network learns how to weigh them.
_VARIANTS: tuple[dict[str, float], ...] = (
    {},
    _SMOOTH,
    _PLAIN,
    _PLAIN | {"multipoles": 0.05, "images": 0.3},
    _SMOOTH | {"host centre": 0.1, "galaxy perturbations": 1, "host grid": 0.3},
    _PLAIN | {"host perturbations": 1, "host centre": 1},
    _PLAIN | {"wings": 1, "curvatures": 1, "sky": 1},
    {"host perturbations": 4, "host centre": 3, "host grid": 3},
    {"galaxy perturbations": 4, "wings": 3, "images": 4},
    {"pixels": 0.1},
    {"gamma": 4},
    _SMOOTH | {"host centre": 0.1, "gamma": 4},
)
VARIANTS = len(_VARIANTS)
SCALARS = 275


class NetworkInputs(NamedTuple):
    """One lens, ready for the network.

    A vector x of ANSWERS, in arcsec in the observation's frame, is `centre + matrix @ answer`.
    """

    view: np.ndarray  # (ANGLES, CHANNELS, RADII)
    scalars: np.ndarray  # (SCALARS,)
    shifts: np.ndarray  # (VARIANTS, ANSWERS): the quick fit's answer under other assumptions
    roots: np.ndarray  # (VARIANTS, ANSWERS, ANSWERS) of their covariances
    centre: np.ndarray  # (ANSWERS,)
    matrix: np.ndarray  # (ANSWERS, ANSWERS)
    order: np.ndarray  # (k,) the observation's images, in the quick fit's order of arrival

    def answer(self, model: np.ndarray, fermat: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The true answer for a model and its potentials (k,). Idle entries are unit noise."""
        k = len(fermat)
        potentials = fermat[self.order] - fermat[self.order[0]]
        first_used = DELAYS.stop - (k - 1)
        truth = self.centre.copy()
        truth[_PAPER] = model[: len(_PAPER)]
        truth[first_used : DELAYS.stop] = potentials[1:][::-1]
        answer = np.linalg.solve(self.matrix, truth - self.centre)
        answer[DELAYS.start : first_used] = rng.standard_normal(4 - k)
        return answer

    def in_observed_frame(self, answers: Mixture) -> Mixture:
        """Over the paper's 11 parameters, then the k - 1 Fermat potentials less image A's."""
        k = len(self.order)
        identity = np.eye(ANSWERS)
        potentials = np.zeros((k, ANSWERS))
        potentials[self.order[1:]] = identity[DELAYS][::-1][: k - 1]
        pick = np.r_[identity[_PAPER], potentials[1:] - potentials[0]]
        matrix = pick @ self.matrix
        means = pick @ self.centre + answers.means @ matrix.T
        return Mixture(answers.weights, means, matrix @ answers.covariances @ matrix.T)


class _Frame(NamedTuple):
    centre: complex
    turn: complex
    mirrored: bool

    def of(self, z: Any, spin: int = 1) -> Any:
        """Offsets (spin 1) or ellipticities (spin 2), as seen in the frame."""
        z = z / self.turn**spin
        return np.conj(z) if self.mirrored else z

    def rotation(self) -> np.ndarray:
        """The orthogonal matrix that takes ANSWERS into the frame."""
        matrix = np.eye(ANSWERS)
        for i, spin in _SPINS.items():
            matrix[i : i + 2, i : i + 2] = _reals(self.of(np.array([1, 1j]), spin)).reshape(2, 2).T
        return matrix


def _reals(z: np.ndarray) -> np.ndarray:
    return np.array(z, complex, ndmin=1).view(float)


def _view(fit: QuickFit, frame: _Frame) -> np.ndarray:
    """Polar images of the bare ring, the residuals, the pixels' weight and the quasars' glare."""
    rays = np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES * (-1 if frame.mirrored else 1))
    radii = np.linspace(0.3, 1.9, RADII) * fit.model[m.THETA_E]
    z = frame.centre + frame.turn * rays[:, None] * radii + (SIDE - 1) / 2 * (1 + 1j)
    residual, weights, stamp = fit.residual, fit.weights, fit.stamp
    good = np.isfinite(stamp.variance)
    bare = fit.parts["host"] + residual * weights * fit.variance.clip(max=1e30)
    level = 1 + np.abs(bare[good]).mean()
    allowed = np.sqrt(stamp.variance + (0.05 * stamp.data) ** 2)
    images = (
        np.arcsinh(bare * good / level) / 2,
        smoothed(residual * np.sqrt(weights), 0.8) * 1.5,
        np.arcsinh(smoothed((residual + fit.parts["others"]) / allowed, 0.8)),
        np.arcsinh(fit.parts["host"] * np.sqrt(weights)) / 2,
        np.sqrt(np.sqrt(weights)),
    )
    pixels = [z.imag, z.real]
    views = [ndimage.map_coordinates(flat.reshape(SIDE, SIDE), pixels, order=1) for flat in images]
    return np.stack(views, 1)


def _light(fit: QuickFit, frame: _Frame, order: np.ndarray) -> list:
    """Scalars of the camera, the galaxies and the quasars."""
    stamp, blocks, r = fit.stamp, fit.blocks, fit.stamp.radius
    padded = np.r_[order, order[:2]][:4]  # a double's images stand twice
    fluxes = np.abs(blocks["quasars"].values[padded]) + 1
    mu = fit.magnifications[padded]
    anomalies = np.log(fluxes / mu)
    good = np.isfinite(stamp.variance)
    scalars = [
        [len(order) / 2 - 1, stamp.supernova, np.log(r / 14), np.log(stamp.fwhm / 2.3)],
        good.mean(),
        np.log(stamp.kernel.max() * stamp.fwhm**2),
        np.log(fit.errors + np.array([0.1, 1e-6, 1e-5, 1e-5])) / 3,
        np.log(fluxes) / 2 - 4,
        np.log(mu) - 1,
        3 * (anomalies - anomalies.mean()),
        _reals(frame.of(fit.places[padded] - frame.centre)) / r,
        np.log(np.abs(fit.places - stamp.places).max() + 0.05),
        20 * blocks["wings"].values.clip(-0.2, 0.2),
        np.arcsinh(blocks["sky"].values[0]),
    ]
    for name, origin in (("host", 0), ("galaxy", frame.centre)):
        amounts = fit.amounts(name)
        centre, ellipticity = blocks[f"{name} shape"].values.view(complex)
        offset = centre - origin
        signal = np.sqrt((fit.parts[name] ** 2 * fit.weights).sum())
        block = blocks[f"{name} perturbations"]
        scalars += [
            [np.arcsinh(amounts.sum() / r) / 2 - 2, np.log1p(signal) - 4],
            5 * amounts / (np.abs(amounts).sum() + r),
            np.arcsinh(_reals(frame.of(offset)) / (0.02 * r)),
            6 * _reals(frame.of(ellipticity, 2)),
            np.log((block.values / block.widths) ** 2 @ np.ones(len(block.values)) + 0.1) / 2,
        ]
    return scalars


def _structure(fit: QuickFit, frame: _Frame) -> list:
    """Scalars of the host's source grid, and of the signs of a second galaxy within the ring."""
    blocks, model, galaxy = fit.blocks, fit.model, fit.parts["galaxy"]
    grid_flux = np.abs(blocks["host grid"].values).sum() if "host grid" in blocks else 0
    modes = np.array([frame.of(amplitude, order) for amplitude, order in fit.galaxy_perturbations])
    offset = frame.of(frame.centre - complex(*blocks["galaxy shape"].values[:2]))
    flattening = frame.of(complex(*model[m.E1 : m.E2 + 1]), 2)
    dipoles, quadrupoles = modes[:6].reshape(3, 2).T  # the first modes are these, at three sizes
    # Two galaxies put the mass's centre towards the fainter, and flatten the mass along their line.
    pairing = (
        dipoles * offset.conjugate() / (0.02 * fit.stamp.radius),
        dipoles**2 * flattening.conjugate() * 5,
        quadrupoles * flattening.conjugate() * 5,
    )
    distance = np.abs(PLACES - frame.centre) / model[m.THETA_E]
    extra = smoothed(fit.residual + fit.parts["others"], 1.0)
    extra /= np.sqrt(fit.stamp.variance / 9 + (0.03 * galaxy) ** 2)
    zones = [extra[(distance < outer) & (distance >= outer - 0.3)] for outer in (0.3, 0.6, 0.9)]
    extremes = [
        [zone.max(initial=0), -zone.min(initial=0), zone @ zone / (len(zone) + 1)] for zone in zones
    ]
    return [
        [grid_flux > 0, np.arcsinh(3 * grid_flux / (abs(fit.amounts("host").sum()) + 1))],
        np.log(fit.stride + 0.03),
        np.log(np.abs(modes) + 0.1),
        np.arcsinh(_reals(dipoles)),
        np.arcsinh(np.real(pairing)).ravel(),
        np.log(abs(offset) / fit.stamp.radius + 0.003) + 4,
        *(np.log1p(values) / 2 for values in extremes),
    ]


def _objects(fit: QuickFit, frame: _Frame) -> np.ndarray:
    """(MAX_OBJECTS, 7) scalars of the objects, in order of their extended light."""
    rows = np.zeros((MAX_OBJECTS, 7))
    galaxy = abs(fit.amounts("galaxy").sum()) + 1
    host = fit.parts["host"].reshape(SIDE, SIDE)
    for i, place in enumerate(fit.objects):
        amounts = fit.blocks[f"object {i}"].values
        point, extended = amounts[0], amounts[6:].sum()
        z = frame.of(place - frame.centre) / fit.stamp.radius
        pixel = np.clip(np.array([place.imag, place.real]) + SIDE / 2, 0, SIDE - 1).astype(int)
        contrast = (point + extended) / (abs(host[tuple(pixel)]) + 1) / 10
        shares = np.array([300 * extended / galaxy, 300 * point / galaxy, contrast])
        rows[i] = (
            *np.arcsinh(shares) / 2,
            extended / (abs(point) + abs(extended) + 1),
            abs(z),
            *_reals(z),
        )
    return rows[np.argsort(-np.abs(rows[:, 0]))]


def _solutions(fit: QuickFit, jacobian: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Under each set of assumptions: the mass, the covariance of `jacobian` @ mass, ln evidence."""
    equations = fit.equations
    host = equations.where["host shape"].start
    where = {"host grid": slice(0)} | equations.where
    where |= {
        "multipoles": slice(N_MASS - 4, N_MASS),
        "gamma": slice(m.GAMMA, m.GAMMA + 1),
        "host centre": slice(0) if fit.stamp.supernova else slice(host, host + 2),
    }
    wanted = np.zeros((len(equations.pull), len(jacobian)))
    wanted[:N_MASS] = jacobian.T
    found = []
    for variant in _VARIANTS:
        factors = np.ones(len(equations.widths))
        for name in variant.keys() - {"pixels"}:
            factors[where[name]] = variant[name]
        step, root, evidence = equations.solve(factors, variant.get("pixels", 1.0))
        half = linalg.solve_triangular(root, wanted, lower=True, check_finite=False)
        found.append((fit.before[:N_MASS] + step[:N_MASS], half.T @ half, evidence))
    return found


def _own_answer(
    fit: QuickFit, fermat: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The quick fit's ANSWERS in the stamp, and their derivatives (ANSWERS, N_MASS)."""
    values = np.zeros(ANSWERS)
    jacobian = np.zeros((ANSWERS, N_MASS))
    values[_PAPER] = fit.model[: len(_PAPER)]
    jacobian[_PAPER] = np.eye(N_MASS)[: len(_PAPER)]
    rows = DELAYS.stop - np.arange(1, len(order))
    values[rows] = fermat[order[1:]] - fermat[order[0]]
    jacobian[rows] = fit.fermat_jacobian[order[1:]] - fit.fermat_jacobian[order[0]]
    return values, jacobian


def network_inputs(fit: QuickFit) -> NetworkInputs:
    """The arrays that the network takes of a quick fit, and the coordinates of its answer."""
    stamp, r = fit.stamp, fit.stamp.radius
    mass = fit.model[:N_MASS]
    fermat = fit.fermat + fit.fermat_jacobian @ (mass - fit.before[:N_MASS])
    order = np.argsort(fermat)
    origin = complex(*mass[:2])
    first, second = fit.places[order[:2]] - origin
    frame = _Frame(origin, first / abs(first), bool((second / first).imag < 0))

    centre, jacobian = _own_answer(fit, fermat, order)
    into = frame.rotation() / r**_POWERS
    jacobian = into @ jacobian
    masses, covariances, evidences = map(np.array, zip(*_solutions(fit, jacobian), strict=True))
    covariances += np.diag(_FLOORS**2)
    roots = np.linalg.cholesky(covariances[:, ::-1, ::-1])[:, ::-1, ::-1]  # upper: gamma is alone
    widths = np.linalg.norm(roots, axis=2)
    covariance, root, errors = covariances[0], roots[0], widths[0]  # under the usual assumptions
    whiten = np.linalg.inv(root)
    shifts = ((masses - mass) @ jacobian.T @ whiten.T).clip(-30, 30)
    scalars = [
        *_light(fit, frame, order),
        *_structure(fit, frame),
        _objects(fit, frame).ravel(),
        (into @ centre)[3:] * _ANSWER_FACTORS - _ANSWER_OFFSETS,
        np.log(np.r_[errors, np.diag(root)]) + 4,
        covariance[-1, :-1] / errors[-1] / errors[:-1],
        np.log(np.abs(mass[-4:].view(complex)) / r + 1e-3) + 5,
        np.arcsinh(whiten @ jacobian @ (masses[0] - fit.before[:N_MASS]))[-4:],
        np.log(np.square(fit.equations.offsets[fit.equations.where["images"]]).sum() + 1e-4) / 2,
        2 * np.arcsinh(shifts[1:, -4:] / 2).ravel(),
        3 * np.log(widths[1:, -2:] / errors[-2:]).ravel(),
        np.arcsinh((evidences[1:] - evidences[0]) / 10),
        np.arcsinh((evidences[[2, 3, 4, 5, 6, 11]] - evidences[[1, 2, 1, 2, 2, 1]]) / 2),
    ]
    arcsec = stamp.scale**_POWERS
    centre *= arcsec
    centre[:2] += stamp.centre.real, stamp.centre.imag
    matrix = arcsec[:, None] * np.linalg.solve(into, root)
    return NetworkInputs(
        view=_view(fit, frame),
        scalars=np.hstack(scalars).clip(-10, 10),
        shifts=shifts,
        roots=whiten @ roots,
        centre=centre,
        matrix=matrix,
        order=order,
    )
