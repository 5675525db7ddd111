"""The arrays that the report draws of a fitted lens, small enough to keep for thousands."""

import numpy as np

from lensh0.analysis.outcome import HALF_LARGEST, Panel, in_half_precision
from lensh0.fit.posterior import products
from lensh0.fit.stages import PixelFit


def _points(places: list[complex] | np.ndarray) -> np.ndarray:
    """Points x + iy (n,) as (n, 2)."""
    return np.column_stack([np.real(places), np.imag(places)])


def fit_panel(fit: PixelFit, i: int) -> Panel:
    """Of band i of a fit, with all that the lens's FITS file holds of that band."""
    lens = fit.lens
    cutout = fit.cutouts[i]
    first = fit.cutouts[0]
    host, host_scale = products.host_image(lens, i)
    psf = products.psf_image(lens, i)
    unit = max(1, cutout.image.max() / HALF_LARGEST)
    maps = products.image_maps(fit, i) | {"host": host, "psf": psf}
    maps = {name: image.astype(np.float32) for name, image in maps.items()}
    objects = list(products.labelled_objects(lens, i))
    companions = [(label, place) for label, is_star, place in objects if not is_star]
    stars = [(label, place) for label, is_star, place in objects if is_star]
    critical, caustics = products.critical_curves(lens, i)
    source = products.source_position(lens) + complex(*first.origin)
    return Panel(
        in_half_precision(cutout.image / unit),
        in_half_precision(products.residuals(fit, i)),
        cutout.positions,
        cutout.pixel_scale,
        title=cutout.name if len(fit.cutouts) > 1 else "",
        model=in_half_precision(maps["model"] / unit),
        host=in_half_precision(1e3 * host / np.abs(host).max()),
        psf=in_half_precision(1e3 * psf / psf.max()),
        host_scale=host_scale,
        companions=_points([place for _, place in companions]),
        stars=_points([place for _, place in stars]),
        maps=maps | {"mask": products.left_out(fit, i)},
        band=cutout.name,
        labels=tuple(label for label, _ in companions + stars),
        critical_curves=_points(critical).astype(np.float32),
        caustics=_points(caustics).astype(np.float32),
        frame=cutout.frame,
        origin=(float(cutout.origin[0]), float(cutout.origin[1])),
        host_frame=first.frame,
        host_origin=(source.real, source.imag),
    )
