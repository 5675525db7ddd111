"""Dust in the lens galaxy: a patchy lane, which dims the light that passes through it.

The optical depth is an elliptical Gaussian, plus quadratic B-splines for the patches, whose prior
fades away from the lane. A map that was free everywhere could imitate part of the host, and would
bias the mass's ellipticity. The patches are added and not multiplied, or the best fit would deepen
the lane so that they could follow the noise.

All bands share the map, each times its own factor. The quasars' fluxes are free, so the dust need
not dim them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from helpers.compilation import f4
from lensh0.model.linear_blocks import quadratic_spline
from lensh0.model.parameters import Parameters

# DUST holds the lane's depth, its angle from the x axis in radians, its centre and size in arcsec,
# and the share of the unlensed light behind it. After a band's name, it holds that band's factor.
DUST, PATCHES = "dust", "dust patches"


@dataclass(frozen=True, eq=False)
class DustLane:
    """The square grid of a lane's patches, in the mass's frame. PATCHES holds its nodes' values."""

    x: float  # of its centre, arcsec
    y: float
    spacing: float  # arcsec
    used: np.ndarray  # (side, side) bool

    def optical_depth(
        self, p: Parameters, band: str, z: np.ndarray, vary: bool = False
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """In a band, at places x + iy in arcsec; and if asked its derivatives, by parameter."""
        depth, angle, along, across, ln_length, ln_width, _ = p[DUST].tolist()
        length, width = np.exp(ln_length), np.exp(ln_width)
        z = z - complex(self.x, self.y)
        turned = z * np.exp(-1j * angle)
        u, v = (turned.real - along) / length, (turned.imag - across) / width
        profile = np.exp(-(u**2 + v**2).clip(0, 60) / 2)
        table = np.zeros(self.used.shape)
        table[self.used] = p[PATCHES]
        in_table = np.array([z.imag, z.real]) / self.spacing + (len(table) - 1) / 2
        patches = ndimage.map_coordinates(
            table, in_table, order=2, mode="grid-constant", prefilter=False
        )
        factor_row = p.row(f"{band} {DUST}", "ln_factor")
        factor = f4(np.exp(p.values[factor_row]))
        tau = factor * (depth * profile + patches).astype(f4)
        if not vary:
            return tau, {}

        # The derivatives of ln(profile) with the angle, the centre and the size, in DUST's order.
        by_angle = v * turned.real / width - u * turned.imag / length
        by_shape = [depth * profile * by for by in (by_angle, u / length, v / width, u**2, v**2)]
        derivatives = dict(enumerate([profile, *by_shape], p.rows[DUST].start))
        rows = [quadratic_spline(in_table[0] - k).astype(f4) for k in range(len(table))]
        columns = [quadratic_spline(in_table[1] - k).astype(f4) for k in range(len(table))]
        by_node = (rows[j] * columns[i] for j, i in np.argwhere(self.used))
        derivatives.update(enumerate(by_node, p.rows[PATCHES].start))
        scaled = {row: factor * derivative.astype(f4) for row, derivative in derivatives.items()}
        return tau, {factor_row: tau} | scaled
