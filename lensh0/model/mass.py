"""The parts of a deflector's mass.

Points, deflections and shears are complex numbers x + iy, in arcsec from the deflector's centre.
A small move dz changes the deflection by kappa dz + shear conj(dz). Each part is evaluated for m
models at once: `z` has the shape (m, n), and `values` (m, its number of parameters).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from helpers.compilation import compiled
from helpers.lensing import model as paper
from helpers.simulation.rays import shoot


class Fields(NamedTuple):
    """What a part does to rays, each (m, n)."""

    deflection: np.ndarray  # arcsec
    potential: np.ndarray  # arcsec^2
    kappa: Any
    shear: Any
    derivatives: list[np.ndarray]  # of the deflection, with each parameter


@dataclass(frozen=True)
class MassPart:
    """A mass distribution, whose parameters are the block named `block`."""

    block: str

    def fields(self, z: np.ndarray, values: np.ndarray) -> Fields:
        """The deflection and all that derives from it."""
        raise NotImplementedError

    def deflection(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The deflection alone."""
        return self.fields(z, values).deflection

    def lenstronomy(self, values: np.ndarray, centre: complex) -> tuple[str, dict[str, float]]:
        """lenstronomy's name and arguments for one model."""
        raise NotImplementedError

    def lenstronomy_list(self, values: np.ndarray, centre: complex) -> list[tuple[str, dict]]:
        """The same, for a part that may take several of lenstronomy's."""
        return [self.lenstronomy(values, centre)]


@compiled
def _power_law(z: np.ndarray, models: np.ndarray, tolerance: float) -> np.ndarray:
    """(5, m, n): the deflection, its derivatives with e1, e2 and gamma, and (B / |w|)^t.

    The notation is that of helpers.lensing.model, after Tessore & Metcalf (2015).
    """
    out = np.empty((5, *z.shape), z.dtype)
    for j, model in enumerate(models):
        terms = paper.series(model, tolerance)
        slope, t = 3 - model[paper.GAMMA], model[paper.GAMMA] - 1
        order = np.arange(len(terms))
        steepening = terms * np.cumsum(4 * order / (4 * order**2 - slope**2))
        e = complex(model[paper.E1], model[paper.E2])
        roundness = 1 - e.real**2 - e.imag**2
        log_b = math.log(model[paper.THETA_E]) + 0.5 * math.log(roundness)
        for i in range(z.shape[1]):
            conjugate = complex(z[j, i].real, -z[j, i].imag)
            w = conjugate.conjugate() - e * conjugate
            inverse = 1 / (w.real**2 + w.imag**2)
            log_ratio = log_b + 0.5 * math.log(inverse)
            scale = math.exp(t * log_ratio)
            u2 = w * w * inverse
            v = -e.conjugate() * u2
            f = f_v = f_gamma = 0j  # the series in v, and its derivatives, by Horner's rule
            for n in range(len(terms) - 1, -1, -1):
                f_v = f_v * v + f
                f = f * v + terms[n]
                f_gamma = f_gamma * v + steepening[n]
            alpha = scale * w * f
            for row, de in ((1, 1 + 0j), (2, 1j)):
                relative = -de * conjugate * w.conjugate() * inverse  # dw / w
                d_log = -(e.conjugate() * de).real / roundness - relative.real
                dv = -de.conjugate() * u2 + 2j * v * relative.imag
                out[row, j, i] = alpha * (t * d_log + relative) + scale * w * f_v * dv
            out[0, j, i], out[4, j, i] = alpha, scale
            out[3, j, i] = alpha * log_ratio + scale * w * f_gamma
    return out


class PowerLaw(MassPart):
    """lenstronomy's EPL. Parameters: theta_E (arcsec), gamma, e1, e2."""

    @staticmethod
    def _models(values: np.ndarray) -> np.ndarray:
        models = np.zeros((len(values), len(paper.PARAMETERS)))
        models[:, [paper.THETA_E, paper.GAMMA, paper.E1, paper.E2]] = values
        return models

    def fields(self, z: np.ndarray, values: np.ndarray) -> Fields:
        tolerance = 1e-4 if z.dtype == np.complex64 else 1e-10
        alpha, by_e1, by_e2, by_gamma, scale = _power_law(z, self._models(values), tolerance)
        theta_E, t = values[:, :1], values[:, 1:2] - 1
        kappa = (1 - t / 2) * scale.real
        shear = ((1 - t) * alpha - kappa * z) / z.conj()
        derivatives = [alpha * (t / theta_E), by_gamma, by_e1, by_e2]
        return Fields(alpha, (z.conj() * alpha).real / (2 - t), kappa, shear, derivatives)

    def deflection(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        if z.dtype != np.complex64:
            return super().deflection(z, values)
        # The simulator's kernel, which is vectorised, for the many rays of one image.
        out = z.copy()
        for rays, model in zip(out, self._models(values), strict=True):
            x, y = shoot(model, rays.real.copy(), rays.imag.copy())
            rays.real -= x
            rays.imag -= y
        return out

    def lenstronomy(self, values: np.ndarray, centre: complex) -> tuple[str, dict[str, float]]:
        named = dict(zip(("theta_E", "gamma", "e1", "e2"), values.tolist(), strict=True))
        return "EPL", named | {"center_x": centre.real, "center_y": centre.imag}


class Shear(MassPart):
    """External shear. Parameters: gamma1, gamma2."""

    def fields(self, z: np.ndarray, values: np.ndarray) -> Fields:
        shear = values[:, :1] + 1j * values[:, 1:]
        conjugate = z.conj()
        alpha = shear * conjugate
        return Fields(alpha, (conjugate * alpha).real / 2, 0.0, shear, [conjugate, 1j * conjugate])

    def deflection(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (values[:, :1] + 1j * values[:, 1:]) * z.conj()

    def lenstronomy(self, values: np.ndarray, centre: complex) -> tuple[str, dict[str, float]]:
        gamma1, gamma2 = values.tolist()
        return "SHEAR", dict(gamma1=gamma1, gamma2=gamma2, ra_0=centre.real, dec_0=centre.imag)


class Sphere(MassPart):
    """A singular isothermal sphere. Parameter: theta_E (arcsec)."""

    def fields(self, z: np.ndarray, values: np.ndarray) -> Fields:
        radius = np.abs(z)
        unit = z * (1 / radius)
        kappa = values / (2 * radius)
        return Fields(values * unit, values * radius, kappa, -kappa * unit * unit, [unit])

    def deflection(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        return z * (values / np.abs(z))

    def lenstronomy(self, values: np.ndarray, centre: complex) -> tuple[str, dict[str, float]]:
        return "SIS", dict(theta_E=float(values[0]), center_x=centre.real, center_y=centre.imag)


class Halo(MassPart):
    """A round NFW halo (Bartelmann 1996). Parameters: kappa_s, and its scale r_s (arcsec)."""

    def fields(self, z: np.ndarray, values: np.ndarray) -> Fields:
        kappa_s, r_s = values[:, :1].astype(float), values[:, 1:].astype(float)
        radius = np.abs(z).astype(float)
        x = radius / r_s
        x = np.where(np.abs(x - 1) < 1e-6, 1 + 1e-6, x.clip(1e-5))  # the formulas are 0 / 0 there
        root = np.sqrt(np.abs(x**2 - 1))
        log = np.log(x / 2)
        angle = np.where(x < 1, np.log((1 + root) / x), np.arctan(root))
        local = 2 * (1 - angle / root) / (x**2 - 1)  # the convergence over kappa_s
        mean = 4 * (log + angle / root) / x**2  # the same within the radius
        excess = kappa_s * (local - mean)
        potential = 2 * kappa_s * r_s**2 * (log**2 + np.sign(x - 1) * angle**2)
        precision = z.real.dtype
        by_kappa_s = mean.astype(precision) * z
        by_r_s = (-2 * excess / r_s).astype(precision) * z
        kappa = (kappa_s * local).astype(precision)
        shear = excess.astype(precision) * z / z.conj()
        return Fields(values[:, :1] * by_kappa_s, potential, kappa, shear, [by_kappa_s, by_r_s])

    def lenstronomy(self, values: np.ndarray, centre: complex) -> tuple[str, dict[str, float]]:
        kappa_s, r_s = values.tolist()
        shape = dict(Rs=r_s, alpha_Rs=4 * kappa_s * r_s * (1 - math.log(2)))
        return "NFW", shape | {"center_x": centre.real, "center_y": centre.imag}


@dataclass(frozen=True)
class Multipole(MassPart):
    """kappa = (a cos m phi + b sin m phi) / 2r (Xu et al. 2015). Parameters: a, b (arcsec).

    Beside an isothermal lens, a / theta_E is the fraction by which it moves a contour of density.
    """

    order: int

    def fields(self, z: np.ndarray, values: np.ndarray) -> Fields:
        m, radius = self.order, np.abs(z)
        wave = unit = z * (1 / radius)
        for _ in range(m - 1):
            wave = wave * unit
        cos, sin = wave.real, wave.imag  # of m phi
        outward = unit * (1 / (1 - m * m))
        by_a = outward * (cos - 1j * m * sin)
        by_b = outward * (sin + 1j * m * cos)
        a, b = values[:, :1], values[:, 1:]
        angular = a * cos + b * sin
        kappa = angular / (2 * radius)
        potential = radius * angular / (1 - m * m)
        return Fields(a * by_a + b * by_b, potential, kappa, -kappa * unit * unit, [by_a, by_b])

    def lenstronomy(self, values: np.ndarray, centre: complex) -> tuple[str, dict[str, float]]:
        a, b = values.tolist()
        shape = dict(m=self.order, a_m=math.hypot(a, b), phi_m=math.atan2(b, a) / self.order)
        return "MULTIPOLE", shape | {"center_x": centre.real, "center_y": centre.imag}
