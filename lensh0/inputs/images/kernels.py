"""A user's PSF as an odd, square, centred kernel of unit sum."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from helpers.files import InputError
from lensh0.inputs.entry import Entry
from lensh0.inputs.images.fitsfiles import Plane
from lensh0.inputs.images.grids import grid_edges, rebin, sample_kernel
from lensh0.inputs.images.peaks import Quasars
from lensh0.inputs.images.sky import SCALE_TOLERANCE, Sky, relative_turn, same_field, turn_in_words

CENTRING_TOLERANCE = 0.15  # pixels
SHARPEST = 0.66  # two quasars' width over a PSF's, below which it cannot be theirs

_OVERSAMPLING_CARDS = ("OVERSAMP", "OVERSAMPLING", "OVERSMPL", "OSAMP", "SUBSAMP", "SUPERSAM")
_SAMPLINGS = (0.2, 50)  # samples of the PSF across an image pixel
# The sharpest quasar's width over that of its PSF: the median of varied mocks, and their scatter.
_MATCHING, _SCATTER = 1.03, 0.1
_BETTER_SHAPE = 0.04  # in ellipticity, by which the quasars choose between two orientations
_USUAL_FACTORS = (2, 3, 4, 5)  # of oversampling


def core_centre(kernel: np.ndarray) -> np.ndarray:
    """The core's zero-based (x, y): a centroid in a Gaussian window, which ignores the wings."""
    smooth = ndimage.gaussian_filter(kernel, 1.0, mode="constant")
    row, column = np.unravel_index(smooth.argmax(), smooth.shape)
    centre = np.array([column, row], dtype=float)
    sigma = math.sqrt(np.count_nonzero(smooth > smooth.max() / 2) / (2 * math.pi * math.log(2)))
    x, y = np.arange(kernel.shape[1]), np.arange(kernel.shape[0])
    positive = np.maximum(kernel, 0)
    for _ in range(60):
        window_x = np.exp(-0.5 * ((x - centre[0]) / sigma) ** 2)
        window_y = np.exp(-0.5 * ((y - centre[1]) / sigma) ** 2)
        moments = np.array(
            [window_y @ positive @ (window_x * x), (window_y * y) @ positive @ window_x]
        )
        centre = moments / (window_y @ positive @ window_x)
    return centre


def centred_kernel(kernel: np.ndarray) -> np.ndarray:
    """Crop a kernel around its core, and interpolate only if the core lies between pixels."""
    if not np.isfinite(kernel).all():
        raise InputError("the PSF has NaN or infinite pixels")
    if kernel.sum() <= 0 or np.ptp(kernel) == 0:
        raise InputError("the PSF has no positive peak and sum")
    kernel = kernel / kernel.sum()
    centre = core_centre(kernel)
    on_pixel = math.dist(centre, np.rint(centre)) <= CENTRING_TOLERANCE
    if on_pixel:
        centre = np.rint(centre)
    room = min(*centre, *(np.array(kernel.shape[::-1]) - 1 - centre))
    half = math.floor(room + 0.25)
    if half < 1:
        raise InputError("the PSF peaks at the edge of its array")
    if on_pixel:
        x, y = centre.astype(int)
        kernel = kernel[y - half : y + half + 1, x - half : x + half + 1]
    else:
        x_edges, y_edges = (grid_edges(middle + 0.5, 2 * half + 1) for middle in centre)
        kernel = rebin(kernel, x_edges, y_edges)
    if kernel.sum() < 0.5:
        raise InputError("most of the PSF's flux lies far from its peak; centre it in its array")
    return kernel / kernel.sum()


def rescaled_kernel(kernel: np.ndarray, step: float) -> np.ndarray:
    """A centred kernel on pixels `step` times as wide, again odd, centred and of unit sum."""
    half = max(1, math.floor((len(kernel) / step - 1) / 2 + 1e-9))
    edges = grid_edges(len(kernel) / 2, 2 * half + 1, step)
    kernel = rebin(kernel, edges, edges)
    return kernel / kernel.sum()


def _on_pixels(kernel: np.ndarray, samples: float, kind: str) -> np.ndarray:
    """A centred kernel with `samples` across an image's pixel, on those pixels."""
    if abs(samples - 1) < SCALE_TOLERANCE:
        return kernel
    if kind == "optical":
        return rescaled_kernel(kernel, samples)
    half = max(1, math.floor(len(kernel) // 2 / samples + 1e-9))
    return sample_kernel(kernel, samples * np.eye(2), half)


def _oversampling(kernel: np.ndarray, quasars: Quasars, kind: str) -> tuple[int, str] | None:
    """The whole factor and the kind that make a kernel match far sharper quasars, if any."""
    if not quasars.widths_over(kernel)[:2].max() < SHARPEST:
        return None
    kinds = [kind] if kind else ["optical", "effective"]
    misses = {}
    for factor, candidate in itertools.product(_USUAL_FACTORS, kinds):
        sharpest = quasars.widths_over(_on_pixels(kernel, factor, candidate))[0]
        miss = abs(sharpest - _MATCHING)
        if miss < _SCATTER:
            misses[factor, candidate] = miss
    return min(misses, key=misses.__getitem__, default=None)


def _in_cell(plane: Plane, image: Plane, pixel: np.ndarray) -> Plane:
    """Of a grid of PSFs (rows, columns, ny, nx), the kernel of the cell at the image's pixel.

    Rubin's files say in their extension JSON which pixels the grid covers. Any other must tile the
    image.
    """
    cells = np.array(plane.hdus[plane.index].shape[:-2])
    if (cells == 1).all():
        return plane
    start, stop = np.zeros(2), np.array(image.shape)
    try:
        tree = json.loads(bytes(plane.hdus["JSON"].data[0][0]))
        box = tree["psf"]["bounds"]["bbox"]
        corner = np.array(tree["image"]["yx0"])
        start, stop = ([box[axis][end] for axis in "yx"] - corner for end in ("start", "stop"))
    except (LookupError, TypeError, ValueError, RecursionError, OSError) as error:
        if (stop % cells).any():
            raise InputError(
                f"its {cells[1]} x {cells[0]} cells do not tile the image, and the file does not "
                "say where they lie; give the kernel at the lens as psf"
            ) from error
    cell = np.floor((pixel[::-1] + 0.5 - start) / np.maximum(stop - start, 1) * cells)
    return replace(plane, cell=tuple(cell.clip(0, cells - 1).astype(int).tolist()))


def _sampling(plane: Plane, pixel_scale: float, given: float | None) -> tuple[float, str]:
    """The PSF's samples across one image pixel, and the card that says so ("" if none does).

    A scale in arcsec comes first, since OVERSAMP may refer to the detector's pixels. The
    catalogue's number, if `given`, overrules the header, but cannot make oblong pixels square.
    """
    sky = Sky(plane)
    measured, _ = sky.geometry(plane.centre)
    scales = {"its WCS": measured} if measured else {}
    scales |= sky.scale_cards(plane.centre)
    if given:
        return given, "psf_oversampling"
    absolute = [(pixel_scale / scale, key) for key, scale in scales.items()]
    relative = [(factor, key) for key, factor in plane.numbers(*_OVERSAMPLING_CARDS).items()]
    relative += [(1 / step, key) for key, step in plane.numbers("PSF_SAMP").items()]
    samples, origin = [*absolute, *relative, (1.0, "")][0]
    others = absolute[1:]
    # A scale equal to the image's, beside an oversampling, was probably copied from the image.
    if abs(samples - 1) < SCALE_TOLERANCE:
        others += relative[:1]
    for other, key in others:
        if abs(other / samples - 1) > 0.02:
            raise InputError(
                f"{origin} gives the PSF {samples:.3g} samples across an image pixel but {key} "
                f"gives {other:.3g}; correct or remove the wrong one"
            )
    if not _SAMPLINGS[0] <= samples <= _SAMPLINGS[1]:
        raise InputError(f"{origin} gives the PSF {samples:.3g} samples across an image pixel")
    return samples, origin


def read_kernel(
    plane: Plane, entry: Entry, image: Plane, pixel: np.ndarray, quasars: Quasars
) -> tuple[np.ndarray, dict[str, str]]:
    """The PSF on the pixels of an `image`, at its `pixel` (x, y); and what was assumed, by topic.

    An optical kernel is integrated over those pixels, and an effective one, which includes them
    already, is sampled at their centres. If nothing states the kernel's sampling, and the `quasars`
    are far sharper, it is taken to be oversampled by the whole factor that makes it match them.
    """
    try:
        plane = _in_cell(plane, image, pixel)
        samples, origin = _sampling(plane, quasars.pixel_scale, entry.psf_oversampling)
        kernel = centred_kernel(plane.read())
        turn = relative_turn(plane, image, pixel)
    except InputError as error:
        cause = str(error).removeprefix(f"{plane.source}: ")
        raise InputError(f"{plane.source}: {cause}") from error
    kind = entry.psf_kind or ("effective" if plane.numbers("PSF_SAMP") else "optical")
    remarks = {}
    matching = None if origin else _oversampling(kernel, quasars, entry.psf_kind)
    if matching:
        samples, kind = matching
        origin = "the quasars' width"
        remarks["PSF sampling"] = (
            f"the PSF is {samples} times as wide as the quasars, so it is taken to be oversampled "
            f"and {kind}, though no card says so; confirm that with psf_oversampling and psf_kind"
        )
    psf = _on_pixels(kernel, samples, kind)
    if turn is not None:
        turned = _on_pixels(sample_kernel(kernel, turn, len(kernel) // 2), samples, kind)
        psf, action = _oriented(psf, turned, quasars, same_field(plane, image))
        remarks["PSF orientation"] = f"its WCS is {turn_in_words(turn)} from the image's, {action}"
    return psf, {"PSF": _description(plane, samples, origin, kind)} | remarks


def _oriented(
    plain: np.ndarray, turned: np.ndarray, quasars: Quasars, is_same_field: bool
) -> tuple[np.ndarray, str]:
    """The kernel as it is or as its WCS turns it, whichever suits the quasars; and why, in words.

    The WCS of another field may be nominal, and a PSF from there belongs to the detector's axes.
    """
    gain = np.nan_to_num(quasars.misshapen(plain) - quasars.misshapen(turned))
    least_gain = -_BETTER_SHAPE if is_same_field else _BETTER_SHAPE
    if gain > least_gain:
        return turned, "so it was resampled to match"
    cause = "the quasars contradict that" if gain < -_BETTER_SHAPE else "lies elsewhere on the sky"
    return plain, f"but {cause}, so it is used as it is"


def _description(plane: Plane, samples: float, origin: str, kind: str) -> str:
    label = f"{plane.label}, cell {plane.cell}" if plane.cell else plane.label
    if abs(samples - 1) >= SCALE_TOLERANCE:
        return f"{label}, resampled from {samples:.3g} samples a pixel ({origin}), as {kind}"
    return f"{label}, {'at' if origin else 'taken to be at'} the image's scale"
