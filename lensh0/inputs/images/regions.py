"""Masks that were drawn as DS9 regions."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from helpers.files import InputError
from lensh0.inputs.images.fitsfiles import Plane, Window
from lensh0.inputs.images.sky import Sky
from lensh0.inputs.images.source import Source, is_fits
from lensh0.inputs.tables.text import MEGABYTE, check_file, text_of

_MAX_REGIONS = 5000
_START = re.compile(rb"(?i)# Region file|(circle|ellipse|box|polygon|annulus|point)[ (]")


def region_text(source: Source) -> str | None:
    """The text of a file of DS9 regions; None for any other file."""
    data = source.content
    if data is None:
        check_file(source.path, np.inf)
        with source.path.open("rb") as file:
            data = file.read(4 * MEGABYTE + 1)
    if is_fits(data) or not (source.path.suffix.lower() == ".reg" or _START.search(data[:2000])):
        return None
    if len(data) > 4 * MEGABYTE:
        raise InputError(f"{source}: the file is larger than the limit of 4 MB")
    return text_of(data, source.path)


def _in_pixels(text: str, path: Path, image: Plane) -> list[Any]:
    """The regions in the image's zero-based pixels. None is skipped in silence."""
    from regions import Regions, SkyRegion  # slow to import, and seldom needed

    # DS9's physical pixels are the image's own, unless it was cut from a larger one.
    physical = re.compile(r"(?im)^physical\b")
    is_cut = image.card("LTV1") or image.card("LTV2") or image.card("LTM1_1") not in (None, 1)
    if is_cut and physical.search(text):
        raise InputError(f"{path}: save the regions in image or sky coordinates, not physical ones")
    sky = Sky(image)
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            found = list(Regions.parse(physical.sub("image", text), format="ds9"))
        if sky.wcs is None and any(isinstance(region, SkyRegion) for region in found):
            raise InputError(f"{path}: the regions are on the sky, but {sky.problem}")
        if not 0 < len(found) <= _MAX_REGIONS:
            raise InputError(
                f"{path}: found {len(found)} regions, and expected 1 to {_MAX_REGIONS}"
            )
        return [
            region.to_pixel(sky.wcs) if isinstance(region, SkyRegion) else region
            for region in found
        ]
    except InputError:
        raise
    except Exception as error:  # the parser raises many types
        raise InputError(f"{path}: not readable as DS9 regions ({str(error)[:200]})") from error


def region_mask(text: str, path: Path, image: Plane, window: Window) -> np.ndarray:
    """The pixels (ny, nx) of a window whose centres lie in a region, and in no excluded one.

    A point masks its pixel, and text masks nothing. If all regions are excluded, they are the mask.
    """
    from regions import LinePixelRegion, TextPixelRegion

    y, x = np.mgrid[window]
    included, excluded = [], []
    for region in _in_pixels(text, path, image):
        if isinstance(region, LinePixelRegion):
            raise InputError(f"{path}: a line has no area to mask; draw a box")
        if isinstance(region, TextPixelRegion):
            continue
        if region.meta.get("include", True):
            included.append(region)
        else:
            region.meta["include"] = True  # or `contains` would give its outside
            excluded.append(region)
    if not included:
        return _covered(excluded, x, y)
    return _covered(included, x, y) & ~_covered(excluded, x, y)


def _covered(shapes: list[Any], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which of the pixels at `x` and `y`, each (ny, nx), lie in any of these regions."""
    from regions import PixCoord, PointPixelRegion

    covered = np.zeros(x.shape, bool)
    for region in shapes:
        if isinstance(region, PointPixelRegion):
            covered |= (x == np.rint(region.center.x)) & (y == np.rint(region.center.y))
            continue
        box = region.bounding_box
        near = (x >= box.ixmin) & (x < box.ixmax) & (y >= box.iymin) & (y < box.iymax)
        if near.any():
            covered[near] |= region.contains(PixCoord(x[near], y[near]))
    return covered
