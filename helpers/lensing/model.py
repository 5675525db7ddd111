"""The lens model at one point: lenstronomy's EPL + SHEAR, after Tessore & Metcalf (2015).

A model is a vector ordered as PARAMETERS. The source position and the shear's origin are
relative to the lens centre. Points, ellipticities and shears are complex numbers, x + iy.

With e = e1 + i e2, w = z - e conj(z), u = w / |w|, t = gamma - 1 and B = theta_E sqrt(1 - |e|^2),
the power law deflects by B (B / |w|)^(t - 1) u F(-conj(e) u^2), where F is a power series.
"""

import math

import numpy as np

from helpers.compilation import compiled

# gamma comes last, where a Cholesky factor of the precision gives its marginal a term of its own.
PARAMETERS = (
    "center_x", "center_y", "R_source", "gamma1", "gamma2", "e1", "e2",
    "source_x", "source_y", "theta_E", "gamma",
)  # fmt: skip
X, Y, R_SOURCE, GAMMA1, GAMMA2, E1, E2, SOURCE_X, SOURCE_Y, THETA_E, GAMMA = range(11)


@compiled
def is_physical(model: np.ndarray) -> bool:
    """Whether the equations here hold for a model (11,)."""
    return (
        np.isfinite(model.sum())
        and model[THETA_E] > 0
        and 1.1 < model[GAMMA] < 2.9
        and math.hypot(model[E1], model[E2]) < 0.85
        and math.hypot(model[GAMMA1], model[GAMMA2]) < 0.8
    )


@compiled
def series(model: np.ndarray, tolerance: float) -> np.ndarray:
    """The coefficients of F, enough of them for a relative error of `tolerance`."""
    size = min(max(math.hypot(model[E1], model[E2]), 1e-3), 0.9)
    terms = np.ones(2 + int(math.log(tolerance) / math.log(size)))
    slope = 3.0 - model[GAMMA]
    for n in range(1, len(terms)):
        terms[n] = terms[n - 1] * (2 * n - slope) / (2 * n + slope)
    return terms


@compiled
def angular(u: complex, e: complex, terms: np.ndarray) -> complex:
    """u F(-conj(e) u^2) for a unit number u."""
    argument = -e.conjugate() * u * u
    total = 0j
    for n in range(len(terms) - 1, -1, -1):
        total = total * argument + terms[n]
    return u * total


@compiled
def trace(z: complex, model: np.ndarray, terms: np.ndarray) -> tuple:
    """Follow the ray through z (arcsec from the lens centre).

    Returns its offset from the source (arcsec), the Fermat potential (arcsec^2), the convergence
    and the complex shear.
    """
    e = complex(model[E1], model[E2])
    external = complex(model[GAMMA1], model[GAMMA2])
    source = complex(model[SOURCE_X], model[SOURCE_Y])
    t = model[GAMMA] - 1.0
    if z == 0:
        z = 1e-150 + 0j
    w = z - e * z.conjugate()
    radius = abs(w)
    scaled = (model[THETA_E] * math.sqrt(1 - e.real**2 - e.imag**2) / radius) ** t
    alpha = scaled * angular(w * (1 / radius), e, terms) * radius
    kappa = (2 - t) / 2 * scaled
    shear = ((1 - t) * alpha - kappa * z) / z.conjugate() + external
    tidal = external * z.conjugate()
    potential = (z.conjugate() * (alpha * (1 / (2 - t)) + tidal * 0.5)).real
    return z - alpha - tidal - source, abs(z - source) ** 2 / 2 - potential, kappa, shear


@compiled
def newton_step(miss: complex, kappa: float, shear: complex) -> complex:
    """The image-plane move (arcsec) that cancels a source-plane offset to first order."""
    determinant = (1 - kappa) ** 2 - shear.real**2 - shear.imag**2
    return -((1 - kappa) * miss + shear * miss.conjugate()) * (1 / determinant)


@compiled
def trace_points(model: np.ndarray, points: np.ndarray) -> tuple:
    """`trace` at points (n, 2), in arcsec from the array's centre: four arrays (n,)."""
    terms = series(model, 1e-13)
    n = len(points)
    miss, shear = np.empty(n, np.complex128), np.empty(n, np.complex128)
    fermat, kappa = np.empty(n), np.empty(n)
    for i in range(n):
        z = complex(points[i, 0] - model[X], points[i, 1] - model[Y])
        miss[i], fermat[i], kappa[i], shear[i] = trace(z, model, terms)
    return miss, fermat, kappa, shear


def ellipticity(axis_ratio: np.ndarray, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(e1, e2) from the axis ratio and the major axis's angle (rad)."""
    size = (1 - axis_ratio) / (1 + axis_ratio)
    return size * np.cos(2 * angle), size * np.sin(2 * angle)


def lenstronomy_kwargs(model: np.ndarray) -> dict:
    """A model (11,) as lenstronomy's arguments, with the source in the array's frame."""
    values = dict(zip(PARAMETERS, map(float, model), strict=True))
    x, y = values["center_x"], values["center_y"]
    return {
        "lens_model_list": ["EPL", "SHEAR"],
        "kwargs_lens": [
            {key: values[key] for key in ("theta_E", "gamma", "e1", "e2", "center_x", "center_y")},
            {"gamma1": values["gamma1"], "gamma2": values["gamma2"], "ra_0": x, "dec_0": y},
        ],
        "source_x": x + values["source_x"],
        "source_y": y + values["source_y"],
    }
