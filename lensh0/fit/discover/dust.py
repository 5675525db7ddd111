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
_DETECTION, _THINNEST = 5.0, 0.15  # sigma and optical depth of the thickest place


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


def dust_gain(leftover: Leftover) -> float:
    """Twice the ln evidence that a coarse map of dust gains; 0 unless it clearly absorbs light.

    Any misfit gains from more freedom. But dust only takes light away, whereas a galaxy that the
    model lacks adds light, and a wrong mass does both.
    """
    band, r = leftover.band, leftover.rendering
    grid = _grid(leftover.lens, band, r, 1.5)
    if not len(grid.typical):
        return 0.0
    precision, pull = leftover.measure(grid.columns(band.imaging, r.scene))
    values, vectors = np.linalg.eigh(precision)
    values, pull = values.clip(0), pull @ vectors
    variances = np.geomspace(0.003, 0.5, 30)[:, None] ** 2
    gains = (pull**2 / (values + 1 / variances) - np.log1p(values * variances)).sum(1)
    spread = 1 / (values + 1 / variances[gains.argmax()])
    smooth = _smoothing(grid) @ vectors
    depths, errors = smooth @ (spread * pull), np.sqrt(smooth**2 @ spread)
    log.debug(
        "dust gains %.0f at %.3f; depths %.2f to %.2f, or %.1f to %.1f sigma",
        gains.max(),
        variances[gains.argmax(), 0] ** 0.5,
        depths.min(),
        depths.max(),
        (depths / errors).min(),
        (depths / errors).max(),
    )
    thick = (depths > _DETECTION * errors) & (depths > max(_THINNEST, -depths.min()))
    return float(gains.max()) if thick.any() else 0.0


def _smoothing(grid: DustMap) -> np.ndarray:
    """(nodes, nodes): from the coefficients of a map to its depths at the nodes."""
    nodes = np.argwhere(grid.used)
    steps = np.abs(nodes[:, None] - nodes).clip(max=2)
    return np.array([0.75, 0.125, 0])[steps].prod(-1)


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
