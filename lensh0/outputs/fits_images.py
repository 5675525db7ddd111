"""A fitted lens's images as a FITS file, in the coordinates and the unit of the user's files."""

from collections.abc import Iterator, Sequence
from io import BytesIO

import numpy as np
from astropy.io import fits

from lensh0.analysis.outcome import Panel
from lensh0.inputs.images.frames import FileFrame

FORMAT_VERSION = 1
_CONTENTS = {
    "model": "The model of all the light, with the sky",
    "residual": "The data minus the model",
    "ring": "The data minus lens galaxy, companions, point sources and sky",
    "host": "The host galaxy in the source plane, without the PSF",
    "psf": "The share of a point source's flux in each pixel",
    "mask": "1 at every pixel that the fit left out",
    "dust": "The optical depth of the dust",
}


def _printable(text: str) -> str:
    """Text with backslash escapes for all that a FITS header cannot hold."""
    return text.encode("unicode_escape").decode("ascii")


def _frame(frame: FileFrame | None, panel: Panel) -> FileFrame:
    """An observation that came from no file is in e-/s, and has no WCS."""
    rows, columns = panel.image.shape
    return frame or FileFrame("", columns, rows, panel.pixel_scale, "", 1.0)


def _extensions(panel: Panel, number: int) -> Iterator[fits.ImageHDU]:
    """Those of the band that has this `number`."""
    frame = _frame(panel.frame, panel)
    scale = panel.pixel_scale
    on_sky = frame.header(np.array(panel.origin), scale, panel.image.shape)
    for name, content in _CONTENTS.items():
        if name not in panel.maps:
            continue
        data = panel.maps[name]
        header = on_sky.copy()
        if name == "psf":
            header = fits.Header([("PIXSCALE", scale, "arcsec")])
        elif name == "host":
            centre = np.array(panel.host_origin)
            step = panel.host_scale
            header = _frame(panel.host_frame, panel).header(centre, step, data.shape)
            data = frame.in_file_unit(data * step**2, step)
        elif name not in ("mask", "dust"):
            data = frame.in_file_unit(data, scale, sky=name == "model")
        if name not in ("psf", "mask", "dust"):
            header["BUNIT"] = _printable(frame.unit) or "ELECTRONS/S"
        header["BAND"] = _printable(panel.band)
        header["COMMENT"] = content
        data = data.astype(np.uint8 if name == "mask" else np.float32)
        yield fits.ImageHDU(data, header, name.upper(), ver=number)


def images_file(name: str, panels: Sequence[Panel]) -> bytes:
    """The FITS file of a lens, from the fit's `panels`. EXTVER numbers the bands from 1."""
    cards = {"OBJECT": _printable(name), "NBANDS": len(panels), "LENSH0FV": FORMAT_VERSION}
    hdus = fits.HDUList([fits.PrimaryHDU()])
    hdus[0].header.update(cards)
    for number, panel in enumerate(panels, 1):
        hdus.extend(_extensions(panel, number))
    buffer = BytesIO()
    hdus.writeto(buffer)
    return buffer.getvalue()
