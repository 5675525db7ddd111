"""Find dust in the lens galaxy, and lay out the nodes of its map."""

import logging

import numpy as np
from scipy import ndimage

from lensh0.fit.discover.leftover import Leftover
from lensh0.fit.priors import BEHIND_DUST
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.dust import DUST, DustMap
from lensh0.model.lens import Lens

log = logging.getLogger(__name__)
_REACH = 1.7  # Einstein radii from the lens's centre within which dust is mapped
_NODES = 13  # the most along that radius
_COARSER = 3.0  # the second grid's spacing over the first's
_MEASURED = 0.25  # the optical depth that a node must be able to show
_SHARED = 5.0  # the most by which a band's depths exceed another's, times a prior's usual limit
# The gain in ln evidence for which dust is mapped. Dust that hardly shows can still bias gamma, and
# a map that is not needed costs little.
_LIKELY = 2.0
_THINNEST = 0.025  # rms optical depth; less is no more than a real lens's other faults


def _grid(lens: Lens, band: Band, r: Rendering, coarsening: float) -> DustMap:
    """The nodes about the lens galaxy behind which there is enough light."""
    imaging, centre = band.imaging, lens.parameters.point(band.galaxies[0].centre)
    reach = _REACH * lens.parameters.get(POWER_LAW, "theta_E")
    spacing = coarsening * max(0.8 * imaging.fwhm, 2 * imaging.scale, reach / _NODES)
    half = int(np.ceil(reach / spacing))
    used = np.hypot(*np.indices((2 * half + 1,) * 2) - half) <= half
    grid = DustMap("dust", np.empty(0), None, centre.real, centre.imag, spacing, used)
    along_x, along_y = grid.splines(imaging.axis, imaging.axis)
    squares = imaging.square((r.host + r.galaxies / 2) ** 2 / band.variance)
    used = used & (_MEASURED**2 * along_y.T**2 @ squares @ along_x**2 > 1)
    places = np.argwhere(used) / 1.5
    return DustMap("dust", np.ones(len(places)), places, centre.real, centre.imag, spacing, used)


def with_dust(lens: Lens) -> Lens:
    """With dust, whose map every band gets together with its next linear terms."""
    p = lens.parameters.add(DUST, behind=BEHIND_DUST)
    return lens.replace(parameters=p, log_det_gradient=None)


def with_any_dust(leftover: Leftover) -> Leftover | None:
    """With a coarse map of dust among its terms, if the evidence asks for one; else None."""
    band, r = leftover.band, leftover.rendering
    grids = (_grid(leftover.lens, band, r, each) for each in (1.5, _COARSER))
    images = np.concatenate([grid.columns(band.imaging, r.scene) for grid in grids])
    if not len(images):
        return None
    dusty, depth, gain = leftover.with_terms(images, np.geomspace(0.003, 0.5, 30))
    log.debug("dust gains %.1f at an rms optical depth of %.3f", gain, depth)
    return dusty if gain > _LIKELY and depth > _THINNEST else None


def _own_depth(band: Band) -> np.ndarray:
    """The optical depth (pixels,) of a band's own nodes."""
    own = ((x, rows) for x, rows in band.terms(DustMap) if x.pattern is None)
    depth = sum(x.depth(band.coefficients[rows], band.imaging.axis) for x, rows in own)
    return np.ravel(depth + np.zeros((band.imaging.size,) * 2))


def dust_maps(lens: Lens, i: int, renderings: list[Rendering]) -> list[DustMap]:
    """Band i's blocks of dust, if the lens has any. Its own nodes are chosen once.

    Once the maps are fitted, that of the band which shows the dust best is shared with the others,
    each times a free factor. Their own nodes then hold only what is left.
    """
    band, p = lens.bands[i], lens.parameters
    if DUST not in p.blocks:
        return []
    own = [block for block, _ in band.terms(DustMap) if block.pattern is None]
    grids = own or [_grid(lens, band, renderings[i], each) for each in (1, _COARSER)]
    grids = [grid for grid in grids if len(grid.typical)]
    signals = [
        np.sum((_own_depth(x) * (r.host + r.galaxies / 2)) ** 2 / x.variance)
        for x, r in zip(lens.bands, renderings, strict=True)
    ]
    if not own or (best := lens.bands[np.argmax(signals)]) is band:
        return grids
    fine, used = own[0], ndimage.binary_dilation(own[0].used)
    nodes = (np.argwhere(used) - (len(used) - 1) / 2) @ [1j, 1] * fine.spacing
    places = band.to_lens_frame(p, nodes + complex(fine.x, fine.y))[0]
    seen = np.array([best.from_lens_frame(p, z) for z in places.tolist()])
    pattern = best.imaging.interpolate(_own_depth(best), seen)
    typical = np.array([_SHARED])
    return [
        *own,
        DustMap("shared dust", typical, None, fine.x, fine.y, fine.spacing, used, pattern),
    ]
