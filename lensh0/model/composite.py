"""A second family of mass: stars that follow the lens galaxy's light, in an NFW halo.

It has the power law's parameters, so that the rest of the fit need not tell the two apart. theta_E
is the Einstein radius, and gamma the slope of the power law that has the same convergence there:
kappa(theta_E) = (3 - gamma) / 2. These two fix the stars' and the halo's masses. e1 and e2 are the
halo's, and a fifth parameter is the logarithm of its scale radius in arcsec.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensh0.model.cored import cored_fields, nfw_terms, round_convergence, sersic_terms
from lensh0.model.mass import Fields, MassPart

_NUDGE = 1e-4  # for derivatives by finite differences


@dataclass(frozen=True)
class Composite(MassPart):
    """Parameters: theta_E (arcsec), gamma, e1, e2, ln_r_s.

    `light` holds the stars' Sersic profiles, each (radius in arcsec, index, e1, e2, flux).
    """

    light: tuple[tuple[float, ...], ...]

    @cached_property
    def _stars(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Amounts and cores (1, terms), and the ellipticity (1,), of each profile."""
        total, stars = sum(profile[-1] for profile in self.light), []
        for radius, index, e1, e2, flux in self.light:
            amounts, cores = sersic_terms(radius, index)
            stars.append((amounts[None] * flux / total, cores[None], np.array([complex(e1, e2)])))
        return stars

    @staticmethod
    def _halo(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same of m halos of unit kappa_s."""
        (amounts, cores), radius = nfw_terms(), np.exp(values[:, 4:].astype(float))
        return (
            amounts * radius**3,
            cores * radius,
            (values[:, 2] + 1j * values[:, 3]).astype(complex),
        )

    def _at_ring(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(2, m) kappa at theta_E and its mean within: of the stars, and of the halo."""
        stars = np.sum([round_convergence(*each[:2], values[:, 0]) for each in self._stars], 0)
        return stars, round_convergence(*self._halo(values)[:2], values[:, 0])

    def masses(self, values: np.ndarray) -> np.ndarray:
        """(2, m, 1): the stars' mass in critical density times arcsec^2, and the halo's kappa_s."""
        (stars, halo), kappa = self._at_ring(values.astype(float)), (3 - values[:, 1]) / 2
        amounts = np.array([halo[0] - kappa * halo[1], kappa * stars[1] - stars[0]])
        return (amounts / (halo[0] * stars[1] - stars[0] * halo[1]))[..., None]

    def slope_range(self, values: np.ndarray) -> tuple[float, float]:
        """gamma of the halo alone and of the stars alone, for one model (5,)."""
        stars, halo = (float(3 - 2 * x[0, 0] / x[1, 0]) for x in self._at_ring(values[None]))
        return halo, stars

    def dark_fraction(self, values: np.ndarray) -> np.ndarray:
        """The halo's share (m,) of the mass within the Einstein radius."""
        return self.masses(values)[1, :, 0] * self._at_ring(values)[1][1]

    def terms(self, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Amounts and cores (m, terms) and ellipticities (m,) of the halo and of the stars."""
        (stars, halo), (amounts, cores, e) = self.masses(values), self._halo(values)
        each = [
            (stars * a, np.ones_like(stars) * s, np.repeat(own, len(e)))
            for a, s, own in self._stars
        ]
        return [(halo * amounts, cores, e), *each]

    def deflection(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.sum([cored_fields(z, *each, False)[0] for each in self.terms(values)], 0)

    def fields(self, z: np.ndarray, values: np.ndarray) -> Fields:
        fine, values = z.astype(complex), values.astype(float)
        flat, masses = fine.reshape(1, -1), self.masses(values)
        stars = np.sum([cored_fields(flat, *x, True) for x in self._stars], 0).reshape(4, *z.shape)
        halo = cored_fields(fine, *self._halo(values), True)
        derivatives = []
        for j, nudge in enumerate(_NUDGE * np.eye(5)):
            rates = (self.masses(values + nudge) - self.masses(values - nudge)) / (2 * _NUDGE)
            change = rates[0] * stars[0] + rates[1] * halo[0]
            if j > 1:  # these also change the halo's shape
                moved = cored_fields(fine, *self._halo(values + nudge / 100), False)[0]
                change += masses[1] * (moved - halo[0]) / (_NUDGE / 100)
            derivatives.append(change.astype(z.dtype))
        alpha, potential, kappa, shear = (masses[0] * stars + masses[1] * halo).astype(z.dtype)
        return Fields(alpha, potential.real, kappa.real, shear, derivatives)

    def lenstronomy_list(self, values: np.ndarray, centre: complex) -> list[tuple[str, dict]]:
        place = {"center_x": centre.real, "center_y": centre.imag}
        return [
            ("CSE", {"a": a, "s": s, "e1": e.item().real, "e2": e.item().imag, **place})
            for amounts, cores, e in self.terms(values[None])
            for a, s in zip(amounts[0].tolist(), cores[0].tolist(), strict=True)
        ]
