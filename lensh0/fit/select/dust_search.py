"""Find a lane of dust in what a trial fit leaves, and add it to the model.

To first order, dust takes away the optical depth times the light behind it. So the search is
linear: a grid of patches is measured once, and every lane is a pattern on that grid.
"""

import logging
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from helpers.compilation import f4
from lensh0.fit import priors
from lensh0.fit.select.leftover import Leftover
from lensh0.fit.solve.normal_equations import inverse
from lensh0.fit.solve.variance import source_leverage
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.dust import DUST, PATCHES, DustLane
from lensh0.model.lens import Lens
from lensh0.model.linear_blocks import quadratic_spline
from lensh0.model.parameters import FIXED, Parameter

log = logging.getLogger(__name__)
_REACH = 1.6  # Einstein radii from the lens's centre within which dust is sought
_NODES = 10  # the most along that radius
_MEASURED = 0.25  # the optical depth that a node must be able to show
_DEPTHS = (0.02, 0.05, 0.12, 0.3)  # rms optical depths that are tried for the patches
# The lanes that are tried: angles in radians; offsets, and sigmas along and across, in theta_E.
# A wider one covers most of the ring, and cannot be told from a fainter host.
_ANGLES = np.linspace(0, np.pi, 24, endpoint=False)
_OFFSETS, _LENGTH, _WIDTHS = np.linspace(-1.2, 1.2, 25), 1.2, (0.1, 0.2)
_CENTRAL = 0.15  # theta_E: half of all lanes are discs that pass this close to the centre
# Up to this share of the patches' ln evidence, a lane gains from any misfit. True lanes in mocks
# gain over twice as much.
_MISFIT = 0.1
_MOST_PATCHES, _FAINTEST = 80, 0.1  # nodes of a lane, and the least share of its depth at one
_CHUNK = 128  # nodes whose layers are held at a time


class Lane(NamedTuple):
    """A lane that a band's residuals show, in the mass's frame."""

    evidence: float  # ln of the Bayes factor for any lane, less what misfit alone would give
    band: int
    centre: complex  # of the lens galaxy, arcsec
    angle: float  # from the x axis, radians
    offset: float  # from that centre, arcsec
    width: float  # its sigma, arcsec
    depth: float
    spacing: float  # of the patches that the band resolves, arcsec


class Dust(NamedTuple):
    """What one band says of dust."""

    lane: Lane | None  # the most probable one
    gain: float  # in ln evidence, of patches with or without a lane
    leftover: Leftover  # with patches of dust among its terms, as strong as the evidence asks


def _patches(leftover: Leftover, centre: complex, spacing: float, half: int) -> tuple:
    """The nodes x + iy (m,) from `centre` that can show dust, and their images (m, pixels).

    Even dust cannot be told from a fainter host, so each patch has its mean over the ring taken
    off. The light holds the host's fitted pixels, which would draw each patch towards negative dust
    in proportion to their leverage. Weighting the mean by the leverage cancels that.
    """
    band, r, imaging = leftover.band, leftover.rendering, leftover.band.imaging
    behind, nodes = priors.DUST_BEHIND.mean, np.arange(-half, half + 1)
    along_x, along_y = (
        quadratic_spline((imaging.layer_axis - x) / spacing - nodes[:, None]).astype(f4)
        for x in (centre.real, centre.imag)
    )
    (signal,) = imaging.as_layers((r.host + behind * r.galaxies) ** 2 / band.variance)
    used = np.hypot(nodes, nodes[:, None]) <= half
    rows, columns = np.nonzero(used & (_MEASURED**2 * along_y**2 @ signal @ along_x.T**2 > 1))
    host, galaxies = r.scene.layers
    light = ndimage.gaussian_filter(host + f4(behind) * galaxies, 0.5).clip(0)  # without ringing
    ring, images = source_leverage(band, leftover.terms), np.empty((len(rows), imaging.size**2), f4)
    for part in (slice(first, first + _CHUNK) for first in range(0, len(rows), _CHUNK)):
        maps = along_y[rows[part], :, None] * along_x[columns[part], None]
        maps -= np.tensordot(maps, ring)[:, None, None]
        images[part] = -imaging.convolve(maps * light, r.scene.transfer)
    return spacing * (nodes[columns] + 1j * nodes[rows]), images


def _posterior(precision: np.ndarray, pull: np.ndarray, depth: float) -> tuple[np.ndarray, float]:
    """The covariance (m, m) of the patches under priors of 0 ± `depth`, and the ln evidence."""
    covariance, log_determinant = inverse(precision + np.eye(len(pull)) / depth**2)
    gain = float(pull @ covariance @ pull - log_determinant) / 2
    return covariance, gain - len(pull) * np.log(depth)


def _profile(z: np.ndarray, angle: float, offset: float, width: float) -> np.ndarray:
    """A lane's optical depth over its greatest, at x + iy. Lengths are in theta_E."""
    z = z * np.exp(-1j * angle)
    return np.exp(-((z.real / _LENGTH) ** 2 + ((z.imag - offset) / width) ** 2) / 2)


def _best_lane(nodes: np.ndarray, precision: np.ndarray, pull: np.ndarray) -> list[float]:
    """The ln Bayes factor of any lane; and the best one's angle, offset, width and depth.

    `nodes` are x + iy (m,) in theta_E. The depth's prior is the positive half of a Gaussian.
    """
    shapes = np.array(list(product(_ANGLES, _OFFSETS, _WIDTHS)))
    patterns, std = _profile(nodes, *shapes.T[..., None]), priors.DUST_DEPTH
    variance = 1 / ((patterns @ precision * patterns).sum(1).clip(0) + std**-2)
    depth = variance * (patterns @ pull)
    significance, central = depth / np.sqrt(variance), np.abs(shapes[:, 1]) < _CENTRAL
    gains = significance**2 / 2 + special.log_ndtr(significance) + np.log(2 * variance**0.5 / std)
    gains -= np.log(2 * np.where(central, central.sum(), (~central).sum()))
    return [special.logsumexp(gains), *shapes[gains.argmax()], depth[gains.argmax()]]


def sought_dust(leftover: Leftover) -> Dust:
    """The lane of dust that best explains a band's residuals.

    Any misfit gains from patches that are brighter or fainter than the model. So a lane's evidence
    is that of a lane with the best patches, over that of the best patches alone.
    """
    band, p = leftover.band, leftover.lens.parameters
    centre, radius = p.point(band.galaxies[0].centre), p.get(POWER_LAW, "theta_E")
    spacing = max(band.imaging.fwhm, 2 * band.imaging.scale, _REACH * radius / _NODES)
    nodes, images = _patches(leftover, centre, spacing, int(np.ceil(_REACH * radius / spacing)))
    if not len(nodes):
        return Dust(None, 0.0, leftover)
    precision, pull = leftover.measure(images)
    fits = [_posterior(precision, pull, each) for each in _DEPTHS]
    places, lanes = band.to_lens_frame(p, centre + np.r_[0, nodes])[0], []
    for covariance, gain in fits:
        taken = precision @ covariance
        left = precision - taken @ precision, pull - taken @ pull
        more, *shape = _best_lane((places[1:] - places[0]) / radius, *left)
        lanes.append((gain + more, *shape))
    covariance, alone = max(fits, key=lambda each: each[1])
    both, angle, offset, width, depth = max(lanes)
    gain = both - alone - _MISFIT * max(alone, 0)
    lane = Lane(
        gain, leftover.i, complex(places[0]), angle, offset * radius, width * radius, depth, spacing
    )
    log.debug("patches gain %.1f, and a lane adds to them: %s", alone, lane)
    return Dust(lane, max(alone, both), leftover.with_terms(images, covariance))


def with_dust(lens: Lens, lane: Lane) -> Lens:
    """With a lane of dust in every band, which starts smooth."""
    radius, spacing = lens.parameters.get(POWER_LAW, "theta_E"), lane.spacing
    shape = lane.angle, lane.offset / radius, np.hypot(lane.width, spacing / 2) / radius
    while True:
        axis = spacing * np.arange(-(half := int(_REACH * radius / spacing)), half + 1)
        z = (axis + 1j * axis[:, None]) / radius
        used = (np.abs(z) < _REACH) & (_profile(z, *shape) > _FAINTEST)
        if used.sum() <= _MOST_PATCHES:
            break
        spacing *= 1.1
    ln_radius, reach = np.log(radius), _REACH * radius
    p = lens.parameters.add(
        DUST,
        depth=Parameter(0, priors.DUST_DEPTH, 0, 4),
        angle=Parameter(lane.angle, 0.3),
        along=Parameter(0, 0.3 * radius, -reach, reach),
        across=Parameter(lane.offset, 0.2 * radius, -reach, reach),
        ln_length=Parameter(ln_radius + np.log(_LENGTH), 0.3, ln_radius - 1.5, ln_radius + 2),
        ln_width=Parameter(np.log(lane.width), 0.35, ln_radius - 3.5, ln_radius - 1),
        behind=priors.DUST_BEHIND,
    )
    depth = float(np.clip(lane.depth, 0.1, 0.8))
    stds = priors.DUST_PATCHES * depth * _profile(z[used], *shape)
    p = p.add(PATCHES, **{str(k): Parameter(0, std) for k, std in enumerate(stds.tolist())})
    dust = DustLane(lane.centre.real, lane.centre.imag, spacing, used)
    for i, band in enumerate(lens.bands):
        factor = Parameter(0, FIXED if i == lane.band else priors.DUST_COLOUR, -3, 3)
        p, lens = p.add(f"{band.name} {DUST}", ln_factor=factor), lens.with_band(i, dust=dust)
    return lens.replace(parameters=p.set(DUST, depth=depth))
