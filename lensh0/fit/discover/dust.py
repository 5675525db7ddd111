"""Find dust in the lens galaxy, and lay out the terms of its map.

The map has three parts, and the evidence sets the strength of each: small patches, large clouds,
and stripes along one direction, which is how a disc of dust is seen from the side.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from lensh0.fit.discover.leftover import Leftover
from lensh0.fit.solve.linear import LinearTerms, inverse
from lensh0.fit.solve.noise import source_leverage
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.dust import BEHIND, DustMap
from lensh0.model.lens import Lens
from lensh0.model.linear import quadratic_spline

log = logging.getLogger(__name__)
_REACH = 1.6  # Einstein radii from the lens's centre within which dust is mapped
_NODES = 10  # the most along that radius
_CLOUDS = 3.0  # their spacing over the patches'
_STRIPES = (1.3, 0.8)  # their spacing across, in nodes, and along, in the map's radius
_ANGLES = np.linspace(0, np.pi, 24, endpoint=False)  # that are tried for the stripes
_DEPTHS = (0.02, 0.05, 0.12, 0.3)  # rms optical depths that are tried for patches and stripes
_FIRST_DEPTH = 0.1  # the width of the terms' prior, before the evidence has set it
_MEASURED = 0.25  # the optical depth that a node must be able to show
_SHARED = 5.0  # the most by which a band's depths exceed another's, times a prior's usual limit
_SHARED_MAP = "shared dust"
# The gain in ln evidence for which dust is mapped. Dust that hardly shows can still bias gamma.
_LIKELY = 1.0


class Dust(NamedTuple):
    """What one band says of dust."""

    found: bool
    angle: float  # of the best stripes from the band's x axis, radians
    gain: float  # in ln evidence, of patches with or without a lane
    leftover: Leftover  # with patches of dust among its terms, as strong as the evidence asks


def _nodes(grid: DustMap) -> np.ndarray:
    """x + iy (nodes,) from the grid's centre, in its spacings."""
    return (np.argwhere(grid.used) - (len(grid.used) - 1) / 2) @ [1j, 1]


def _seen_light(r: Rendering) -> np.ndarray:
    """The layer of the light that dust dims, without the ringing of cusps between its pixels."""
    return ndimage.gaussian_filter(r.scene.through_dust, 0.5).clip(0)


def _signal(band: Band, r: Rendering) -> np.ndarray:
    """The squared signal to noise (n, n) of the light that dust dims."""
    return band.imaging.square((r.host + BEHIND * r.galaxies) ** 2 / band.variance)


def _grid(lens: Lens, band: Band, r: Rendering, ring: np.ndarray, coarsening: float = 1) -> DustMap:
    """The nodes about the lens galaxy behind which there is enough light. `ring` is the map's."""
    imaging, centre = band.imaging, lens.parameters.point(band.galaxies[0].centre)
    reach = _REACH * lens.parameters.get(POWER_LAW, "theta_E")
    spacing = coarsening * max(imaging.fwhm, 2 * imaging.scale, reach / _NODES)
    half = int(np.ceil(reach / spacing))
    used, light = np.hypot(*np.indices((2 * half + 1,) * 2) - half) <= half, _seen_light(r)
    layout = centre.real, centre.imag, spacing, used
    grid = DustMap("dust", np.empty(0), None, *layout, light, ring)
    along_x, along_y = grid.splines(imaging.axis)
    used = used & (_MEASURED**2 * along_y.T**2 @ _signal(band, r) @ along_x**2 > 1)
    return replace(grid, typical=np.ones(used.sum()), places=np.argwhere(used) / 1.5, used=used)


def _stripes(grid: DustMap, angle: float) -> DustMap:
    """Long, narrow maps on a grid's nodes, at an `angle` from the x axis in radians."""
    z, half = _nodes(grid) * np.exp(-1j * angle), len(grid.used) // 2
    n = int(half / _STRIPES[0]) + 1
    across, along = np.mgrid[-n : n + 1, -2:3].reshape(2, -1, 1)
    patterns = quadratic_spline(z.imag / _STRIPES[0] - across)
    patterns *= quadratic_spline(z.real / (_STRIPES[1] * half) - along)
    kept = patterns.max(1, initial=0) > 0.05
    places = np.c_[across, along / 4][kept]
    return replace(
        grid, name="dust lane", typical=np.ones(kept.sum()), places=places, patterns=patterns[kept]
    )


def _posterior(precision: np.ndarray, pull: np.ndarray, depth: float) -> tuple[np.ndarray, float]:
    """The covariance (m, m) of a map's terms under priors of 0 ± `depth`, and the ln evidence."""
    covariance, log_determinant = inverse(precision + np.eye(len(pull)) / depth**2)
    return covariance, float(pull @ covariance @ pull - log_determinant) / 2 - len(pull) * np.log(
        depth
    )


def _lane(grid: DustMap, precision: np.ndarray, pull: np.ndarray) -> tuple[float, float, bool]:
    """The ln evidence of stripes at any angle, the best angle, and whether that lane is dark."""
    fits = []
    for angle in _ANGLES.tolist():
        stripes = np.asarray(_stripes(grid, angle).patterns)
        own = stripes @ precision @ stripes.T, stripes @ pull
        for depth in _DEPTHS:
            covariance, gain = _posterior(*own, depth)
            lane = covariance @ own[1] @ stripes
            fits.append((gain, angle, bool(lane.max() > -lane.min())))
    return special.logsumexp([each[0] for each in fits]) - np.log(len(fits)), *max(fits)[1:]


def sought_dust(leftover: Leftover) -> Dust:
    """Whether a band's residuals show a lane of dust, and its direction.

    Any misfit gains from patches that are brighter or fainter than the model. So dust counts as
    found only if a dark lane with weaker patches explains more than the best patches alone.
    """
    band, r = leftover.band, leftover.rendering
    grid = _grid(leftover.lens, band, r, source_leverage(band, leftover.terms))
    if not len(grid.typical):
        return Dust(False, 0.0, 0.0, leftover)
    precision, pull = leftover.measure(images := grid.columns(band.imaging, r.scene))
    patches = [_posterior(precision, pull, depth) for depth in _DEPTHS]
    best = int(np.argmax([gain for _, gain in patches]))
    covariance, gain = patches[max(best - 1, 0)]
    taken = precision @ covariance
    lane, angle, dark = _lane(grid, precision - taken @ precision, pull - taken @ pull)
    lane, alone = lane + gain, patches[best][1]
    log.debug(
        "patches gain %.1f, and with a lane at %.2f, %.1f; dark: %s", alone, angle, lane, dark
    )
    found = dark and lane > max(alone, _LIKELY)
    return Dust(found, angle, max(alone, lane), leftover.with_terms(images, patches[best][0]))


def with_dust(lens: Lens, i: int, r: Rendering, terms: LinearTerms, angle: float) -> Lens:
    """With empty maps of dust in band i, whose lane lies at an `angle` from the x axis in radians.

    The band's basis must then be chosen anew.
    """
    band, ring = lens.bands[i], source_leverage(lens.bands[i], terms)
    fine, clouds = (_grid(lens, band, r, ring, each) for each in (1, _CLOUDS))
    maps = [grid for grid in (fine, clouds, _stripes(fine, angle)) if len(grid.typical)]
    n = sum(len(grid.typical) for grid in maps)
    return lens.with_band(
        i,
        dust_angle=angle,
        blocks=(*band.blocks, *maps),
        prior_std=np.r_[band.prior_std, np.full(n, _FIRST_DEPTH)],
        coefficients=np.r_[band.coefficients, np.zeros(n)],
    )


def absorption(band: Band, shared: bool = True) -> np.ndarray:
    """The absorbed light over the seen light (n, n) in a band; unless `shared`, its own part."""
    maps = ((x, rows) for x, rows in band.terms(DustMap) if shared or x.name != _SHARED_MAP)
    values = (x.values(band.coefficients[None, rows], band.imaging)[0] for x, rows in maps)
    return sum(map(band.imaging.without_margin, values), np.zeros((band.imaging.size,) * 2))


def dust_maps(lens: Lens, i: int, renderings: list[Rendering]) -> list[DustMap]:
    """Band i's blocks of dust, if the lens has any. Its own terms are those of `with_dust`.

    Once the maps are fitted, that of the band which shows the dust best is shared with the others,
    each times a free factor. Their own terms then hold only what is left.
    """
    band, r = lens.bands[i], renderings[i]
    own = [
        replace(x, light=_seen_light(r)) for x, _ in band.terms(DustMap) if x.name != _SHARED_MAP
    ]
    if not own:
        return []
    pairs = zip(lens.bands, renderings, strict=True)
    best = max(pairs, key=lambda x: np.sum(absorption(x[0], False) ** 2 * _signal(*x)))[0]
    if best is band or not absorption(best, False).any():
        return own
    grid, p = replace(own[0], used=ndimage.binary_dilation(own[0].used)), lens.parameters
    places = band.to_lens_frame(p, _nodes(grid) * grid.spacing + complex(grid.x, grid.y))[0]
    seen = np.array([best.from_lens_frame(p, z) for z in places.tolist()])
    patterns = best.imaging.interpolate(absorption(best, False), seen)[None]
    typical = np.array([_SHARED])
    return [*own, replace(grid, name=_SHARED_MAP, typical=typical, places=None, patterns=patterns)]
