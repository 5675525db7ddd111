"""A second family of mass: stars that follow the lens galaxy's light, in an NFW halo.

It has the power law's parameters, so that the rest of the fit need not tell the two apart. theta_E
is the Einstein radius, and gamma the slope of the power law that has the same convergence there:
kappa(theta_E) = (3 - gamma) / 2. These two fix the stars' and the halo's masses. e1 and e2 are the
halo's, and a fifth parameter is the logarithm of its scale radius in arcsec.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lensh0.model.cored import cored_fields, nfw_terms, round_convergence, sersic_terms
from lensh0.model.mass import Fields, MassPart

_NUDGE = 1e-4  # for derivatives by finite differences


class CoredSum(NamedTuple):
    """One profile of each of m models, as a sum of cored steep ellipsoids."""

    amounts: np.ndarray  # (m, terms)
    cores: np.ndarray  # (m, terms) arcsec
    e: np.ndarray  # (m,) e1 + i e2

    def round_convergence(self, radius: np.ndarray) -> np.ndarray:
        """(2, m): kappa at a radius (m,) in arcsec and its mean within, were the profile round."""
        return round_convergence(self.amounts, self.cores, radius)


@dataclass(frozen=True)
class Composite(MassPart):
    """Parameters: theta_E (arcsec), gamma, e1, e2, ln_r_s.

    `light` holds the stars' Sersic profiles, each (radius in arcsec, index, e1, e2, flux).
    """

    light: tuple[tuple[float, ...], ...]

    @cached_property
    def _stars(self) -> list[CoredSum]:
        """Each Sersic profile, for one model whose stars have unit mass."""
        total = sum(profile[-1] for profile in self.light)
        stars = []
        for radius, index, e1, e2, flux in self.light:
            amounts, cores = sersic_terms(radius, index)
            e = np.array([complex(e1, e2)])
            stars.append(CoredSum(amounts[None] * flux / total, cores[None], e))
        return stars

    @staticmethod
    def _halo(values: np.ndarray) -> CoredSum:
        """The halos of m models (m, 5), with unit kappa_s."""
        amounts, cores = nfw_terms()
        radius = np.exp(values[:, 4:].astype(float))
        e = (values[:, 2] + 1j * values[:, 3]).astype(complex)
        return CoredSum(amounts * radius**3, cores * radius, e)

    def _at_ring(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(2, m) kappa at theta_E and its mean within: of the stars, and of the halo."""
        theta_E = values[:, 0]
        stars = np.sum([profile.round_convergence(theta_E) for profile in self._stars], 0)
        return stars, self._halo(values).round_convergence(theta_E)

    def masses(self, values: np.ndarray) -> np.ndarray:
        """(2, m, 1): the stars' mass in critical density times arcsec^2, and the halo's kappa_s."""
        # Two linear equations: kappa at the ring is (3 - gamma) / 2, and its mean within is 1.
        (stars_kappa, stars_mean), (halo_kappa, halo_mean) = self._at_ring(values.astype(float))
        kappa = (3 - values[:, 1]) / 2
        amounts = np.array([halo_kappa - kappa * halo_mean, kappa * stars_mean - stars_kappa])
        return (amounts / (halo_kappa * stars_mean - stars_kappa * halo_mean))[..., None]

    def slope_range(self, values: np.ndarray) -> tuple[float, float]:
        """gamma of the halo alone and of the stars alone, for one model (5,)."""
        stars, halo = (
            float(3 - 2 * kappa[0] / mean[0]) for kappa, mean in self._at_ring(values[None])
        )
        return halo, stars

    def dark_fraction(self, values: np.ndarray) -> np.ndarray:
        """The halo's share (m,) of the mass within the Einstein radius."""
        _, (_, halo_mean) = self._at_ring(values)
        kappa_s = self.masses(values)[1, :, 0]
        return kappa_s * halo_mean

    def terms(self, values: np.ndarray) -> list[CoredSum]:
        """The halo, and then each profile of the stars, of m models (m, 5)."""
        stellar_mass, kappa_s = self.masses(values)
        halo = self._halo(values)
        profiles = [halo._replace(amounts=kappa_s * halo.amounts)]
        for amounts, cores, e in self._stars:
            cores = np.ones_like(stellar_mass) * cores
            profiles.append(CoredSum(stellar_mass * amounts, cores, np.repeat(e, len(values))))
        return profiles

    def deflection(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.sum([cored_fields(z, *profile, False)[0] for profile in self.terms(values)], 0)

    def fields(self, z: np.ndarray, values: np.ndarray) -> Fields:
        fine, values = z.astype(complex), values.astype(float)
        masses = self.masses(values)
        flat = fine.reshape(1, -1)  # all the models' stars have one shape
        stars = np.sum([cored_fields(flat, *profile, True) for profile in self._stars], 0)
        stars = stars.reshape(4, *z.shape)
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
