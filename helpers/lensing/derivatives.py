"""How a ray's landing point moves with the lens parameters. Notation as in `model`."""

import math

import numpy as np

from helpers.compilation import compiled
from helpers.lensing import model as m


@compiled
def ray_derivatives(model: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """d(offset from the source) / d(parameter), complex (11, n), for rays through (x, y).

    The rows of the lens centre and of R_source are zero: moving the centre is moving the ray.
    """
    terms = m.series(model, 1e-6)
    slope, t = 3 - model[m.GAMMA], model[m.GAMMA] - 1
    order = np.arange(len(terms))
    steepening = terms * np.cumsum(4 * order / (4 * order**2 - slope**2))
    e = complex(model[m.E1], model[m.E2])
    roundness = 1 - e.real**2 - e.imag**2
    log_b = math.log(model[m.THETA_E]) + 0.5 * math.log(roundness)
    out = np.zeros((len(model), len(x)), np.complex128)
    for i in range(len(x)):
        back = complex(x[i] - model[m.X] + 1e-12, model[m.Y] - y[i])
        w = back.conjugate() - e * back
        inverse = 1 / (w.real**2 + w.imag**2)
        log_ratio = log_b + 0.5 * math.log(inverse)
        scale, u2 = math.exp(t * log_ratio), w * w * inverse
        v = -e.conjugate() * u2
        f = f_v = f_gamma = 0j
        for n in range(len(terms) - 1, -1, -1):
            f_v, f, f_gamma = f_v * v + f, f * v + terms[n], f_gamma * v + steepening[n]
        alpha = scale * w * f
        for row, de in ((m.E1, 1 + 0j), (m.E2, 1j)):
            relative = -de * back * w.conjugate() * inverse  # dw / w
            d_log = -(e.conjugate() * de).real / roundness - relative.real
            dv = -de.conjugate() * u2 + 2j * v * relative.imag
            out[row, i] = -alpha * (t * d_log + relative) - scale * w * f_v * dv
        out[m.GAMMA1, i], out[m.GAMMA2, i] = -back, -1j * back
        out[m.SOURCE_X, i], out[m.SOURCE_Y, i] = -1, -1j
        out[m.THETA_E, i] = -alpha * (t / model[m.THETA_E])
        out[m.GAMMA, i] = -alpha * log_ratio - scale * w * f_gamma
    return out


@compiled
def image_offsets(model: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the true images lie from points (k, 2) close to them, to first order.

    Returns the offsets (2k,) in arcsec, and their derivatives (2k, 11) with the parameters.
    """
    miss, _, kappa, shear = m.trace_points(model, positions)
    rays = ray_derivatives(model, positions[:, 0].copy(), positions[:, 1].copy())
    offsets, derivatives = np.empty(positions.size), np.empty((positions.size, len(model)))
    for i in range(len(positions)):
        step = m.newton_step(miss[i], kappa[i], shear[i])
        offsets[2 * i], offsets[2 * i + 1] = step.real, step.imag
        for j in range(len(model)):
            step = m.newton_step(rays[j, i], kappa[i], shear[i])
            derivatives[2 * i, j], derivatives[2 * i + 1, j] = step.real, step.imag
        derivatives[2 * i, m.X] = derivatives[2 * i + 1, m.Y] = 1
    return offsets, derivatives
