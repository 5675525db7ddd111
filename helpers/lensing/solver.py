"""All images of a point source, for many lens models at once.

Along each ray from the lens centre the radial part of the lens equation has one outer root. The
tangential residual there is a periodic function of the angle, and its zeros are the images. An
interval of angles is halved until the function's curvature leaves room for one zero at most, so
close pairs at folds and cusps are found, and each zero only once.

Only minima and saddles count. The central maximum of a slope below 2 is too faint to observe.
"""

import math
from itertools import permutations
from typing import NamedTuple

import numpy as np

from helpers.compilation import compiled
from helpers.lensing import model as m

MAX_IMAGES = 6
_ANGLES = 24
_MAX_SPLITS = 2000
_ORDERS = {n: np.array(list(permutations(range(n)))) for n in (2, 4)}


class Images(NamedTuple):
    """The images of n models in order of arrival, padded with NaN to MAX_IMAGES."""

    number: np.ndarray  # (n,)
    positions: np.ndarray  # (n, 6, 2) arcsec from the array's centre
    magnification: np.ndarray  # (n, 6), negative at saddles
    fermat: np.ndarray  # (n, 6) arcsec^2


@compiled
def _radial_root(a: float, b: float, c: float, t: float) -> tuple[float, float]:
    """The largest r with a r - b r^(1 - t) = c, or the nearest miss; and r^(1 - t)."""
    r = max((b + c) / a, 1e-3)
    if t < 1:
        turn = max((b * (1 - t) / a) ** (1 / t), 1e-12)
        if -a * turn * t / (1 - t) >= c:
            return turn, turn ** (1 - t)
        r = max(r, 1.5 * turn)
    power = 1.0
    for _ in range(60):
        power = r ** (1 - t)
        step = (a * r - b * power - c) / (a * r - (1 - t) * b * power)
        if abs(step) < 1e-6 or r < 1e-12:
            return r * (1 - min(step, 0.9)), power * (1 - (1 - t) * min(step, 0.9))
        r *= max(1 - step, 0.05)
    return r, power


@compiled
def _residual(angle: float, model: np.ndarray, terms: np.ndarray) -> tuple[float, complex]:
    """The tangential residual at an elliptical angle, and the point where it is taken."""
    e = complex(model[m.E1], model[m.E2])
    u = complex(math.cos(angle), math.sin(angle))
    ray = (u + e * u.conjugate()) * (1 / math.sqrt(1 - e.real**2 - e.imag**2))
    back = ray.conjugate()
    a = (ray - complex(model[m.GAMMA1], model[m.GAMMA2]) * back) * back
    b = m.angular(u, e, terms) * back * math.sqrt(1 - e.real**2 - e.imag**2)
    c = complex(model[m.SOURCE_X], model[m.SOURCE_Y]) * back * (1 / model[m.THETA_E])
    r, power = _radial_root(a.real, b.real, c.real, model[m.GAMMA] - 1)
    return r * a.imag - power * b.imag - c.imag, ray * (r * model[m.THETA_E])


@compiled
def _zero(interval: tuple, model: np.ndarray, terms: np.ndarray) -> complex:
    """The point where the residual changes sign, by the Illinois method."""
    start, end, at_start, at_end = interval
    z = 0j
    for _ in range(60):
        angle = (start * at_end - end * at_start) / (at_end - at_start)
        value, z = _residual(angle, model, terms)
        if abs(value) < 1e-5 * abs((at_end - at_start) / (end - start)) * abs(
            interval[1] - interval[0]
        ):
            break
        if (value > 0) == (at_end > 0):
            at_start /= 2
        else:
            start, at_start = end, at_end
        end, at_end = angle, value
    return z


@compiled
def _record(z: complex, model: np.ndarray, terms: np.ndarray, found: np.ndarray, n: int) -> int:
    """Polish z, and put it among the n images found unless it is no image or a known one."""
    for _ in range(12):
        miss, fermat, kappa, shear = m.trace(z, model, terms)
        if abs(miss) < 1e-12:
            break
        z += m.newton_step(miss, kappa, shear)
    determinant = (1 - kappa) ** 2 - abs(shear) ** 2
    if not abs(miss) < 1e-10 or (determinant > 0 and kappa > 1) or n == MAX_IMAGES:
        return n
    x, y = z.real + model[m.X], z.imag + model[m.Y]
    for i in range(n):
        if abs(found[i, 0] - x) + abs(found[i, 1] - y) < 1e-7:
            return n
    i = n
    while i > 0 and found[i - 1, 3] > fermat:
        found[i] = found[i - 1]
        i -= 1
    found[i, 0], found[i, 1], found[i, 2], found[i, 3] = x, y, 1 / determinant, fermat
    return n + 1


@compiled
def _solve_one(model: np.ndarray, found: np.ndarray) -> int:
    """Write a model's images to `found` (MAX_IMAGES, 4), and return their number.

    An image's row holds x, y, its magnification and its Fermat potential.
    """
    rough_terms = m.series(model, 1e-9)  # for the search
    terms = m.series(model, 1e-13)  # for polishing what it finds
    step = 2 * math.pi / _ANGLES
    angles = 0.1 + step * np.arange(_ANGLES + 1)
    residuals = np.array([_residual(angle, model, rough_terms)[0] for angle in angles[:-1]])
    curvature = 0.0
    for i in range(_ANGLES):
        curvature = max(
            curvature, 1.5 * abs(residuals[i] - 2 * residuals[i - 1] + residuals[i - 2]) / step**2
        )
    if curvature < 1e-11:  # an Einstein ring
        return 0
    stack = [
        (angles[i], angles[i + 1], residuals[i], residuals[(i + 1) % _ANGLES])
        for i in range(_ANGLES)
    ]
    n = splits = 0
    while stack:
        start, end, at_start, at_end = stack.pop()
        crosses = (at_start > 0) != (at_end > 0)
        room = curvature * (end - start) ** 2
        if not crosses and min(abs(at_start), abs(at_end)) > room / 8:
            continue
        if abs(at_end - at_start) < room / 2 and end - start > 1e-6 and splits < _MAX_SPLITS:
            middle = (start + end) / 2
            value = _residual(middle, model, rough_terms)[0]
            stack.append((start, middle, at_start, value))
            stack.append((middle, end, value, at_end))
            splits += 1
        elif crosses:
            n = _record(
                _zero((start, end, at_start, at_end), model, rough_terms), model, terms, found, n
            )
    return n


@compiled
def _solve_all(models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = np.full((len(models), MAX_IMAGES, 4), np.nan)
    number = np.zeros(len(models), np.int64)
    for i in range(len(models)):
        if m.is_physical(models[i]):
            number[i] = _solve_one(models[i], found[i])
    return number, found


def solve(models: np.ndarray) -> Images:
    """Find the images of models (n, 11). An unphysical model or a perfect ring has none."""
    models = np.array(models, dtype=float, order="C", ndmin=2)
    if models.shape[1:] != (len(m.PARAMETERS),):
        raise ValueError(f"models must have shape (n, 11), not {models.shape}")
    number, found = _solve_all(models)
    return Images(number, found[..., :2], found[..., 2], found[..., 3])


def match(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Indices (n, k) that pair predicted positions (n, k, 2) with the observed ones (k, 2)."""
    k = len(observed)
    distance = ((predicted[:, :, None] - observed) ** 2).sum(-1)
    orders = _ORDERS[k]
    misses = distance[:, orders, np.arange(k)].sum(-1)
    return orders[misses.argmin(1)]


def fermat_differences(models: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Fermat potentials (n, k - 1) in arcsec^2 of the images at `positions` (k, 2), less the first.

    A model (11,) with another number of images gives NaN.
    """
    images = solve(models)
    k = len(positions)
    order = match(images.positions[:, :k], positions)
    fermat = np.take_along_axis(images.fermat, order, 1)
    fermat[images.number != k] = np.nan
    return fermat[:, 1:] - fermat[:, :1]
