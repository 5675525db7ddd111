"""A power law, shear, multipoles and one satellite as one compiled function of one vector.

`Deflectors` holds the same equations for any set of parts. These are for work in which a whole
lens may take only milliseconds. A vector is the paper's 11 parameters and then EXTRA. Lengths may
be in any one unit.
"""

import numpy as np

from helpers.compilation import compiled, f4, vectorised
from helpers.lensing import model as m
from helpers.simulation.rays import shoot

EXTRA = ("a3", "b3", "a4", "b4", "satellite_x", "satellite_y", "satellite_theta_E")
A3, B3, A4, B4, SATELLITE_X, SATELLITE_Y, SATELLITE = range(11, 18)
SIZE = SATELLITE + 1


@vectorised
def shoot_rays(model: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where rays through (x, y), (n,) in single precision, land, measured from the source."""
    u, v = shoot(model, x, y)
    a3, b3, a4, b4 = (
        f4(model[A3] / 8),
        f4(model[B3] / 8),
        f4(model[A4] / 15),
        f4(model[B4] / 15),
    )
    x0, y0, x1, y1 = f4(model[m.X]), f4(model[m.Y]), f4(model[SATELLITE_X]), f4(model[SATELLITE_Y])
    radius = f4(model[SATELLITE])
    for i in range(len(x)):
        dx, dy, ex, ey = x[i] - x0, y[i] - y0, x[i] - x1, y[i] - y1
        inverse = f4(1) / np.sqrt(dx * dx + dy * dy + f4(1e-12))
        pull = radius / np.sqrt(ex * ex + ey * ey + f4(1e-12))
        c, s = dx * inverse, dy * inverse
        c2, s2 = c * c - s * s, f4(2) * c * s
        c3, s3, c4, s4 = c2 * c - s2 * s, s2 * c + c2 * s, c2 * c2 - s2 * s2, f4(2) * c2 * s2
        outward = a3 * c3 + b3 * s3 + a4 * c4 + b4 * s4
        along = f4(3) * (b3 * c3 - a3 * s3) + f4(4) * (b4 * c4 - a4 * s4)
        u[i] += outward * c - along * s - pull * ex
        v[i] += outward * s + along * c - pull * ey
    return u, v


@compiled
def follow(model: np.ndarray, places: np.ndarray) -> tuple:
    """Of the rays through `places` (k,): the miss, the Fermat potential, kappa and the shear."""
    terms, k = m.series(model, 1e-10), len(places)
    miss, shear = np.empty(k, np.complex128), np.empty(k, np.complex128)
    fermat, kappa = np.empty(k), np.empty(k)
    for i in range(k):
        z = places[i] - complex(model[m.X], model[m.Y]) + 1e-12
        miss[i], fermat[i], kappa[i], shear[i] = m.trace(z, model, terms)
        unit = z / abs(z)
        for order, first in ((3, A3), (4, A4)):
            term = complex(model[first], -model[first + 1]) * unit**order
            miss[i] -= unit * complex(term.real, -order * term.imag) / (1 - order**2)
            fermat[i] -= abs(z) * term.real / (1 - order**2)
            kappa[i] += term.real / (2 * abs(z))
            shear[i] -= term.real / (2 * abs(z)) * unit**2
        w = places[i] - complex(model[SATELLITE_X], model[SATELLITE_Y]) + 1e-12
        miss[i] -= model[SATELLITE] * w / abs(w)
        fermat[i] -= model[SATELLITE] * abs(w)
        kappa[i] += model[SATELLITE] / (2 * abs(w))
        shear[i] -= model[SATELLITE] / (2 * abs(w)) * (w / abs(w)) ** 2
    return miss, fermat, kappa, shear
