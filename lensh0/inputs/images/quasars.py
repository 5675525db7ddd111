"""The PSF and the list of quasar images, held against the pixels with no model of the lens."""

import itertools

import numpy as np
from scipy import ndimage

from lensh0.inputs.images.kernels import SHARPEST
from lensh0.inputs.images.peaks import CLEAR, LEAST_SMOOTHING, Peak, Quasars, kernel_peak, peak_at
from lensh0.inputs.observation import Observation

_WIDEST = 1.55  # the quasars' width over the PSF's
_UNDERSAMPLED = 0.5  # pixels: a narrower peak's width depends on its place within a pixel
_MISSHAPEN = 0.15  # difference of their ellipticities, (a^2 - b^2) / (a^2 + b^2) after smoothing
_POINTLIKE, _COMPARABLE = 1.2, 0.15  # a further image's width and height over the listed ones'
_STRETCHED = 0.15  # difference of ellipticities that marks a piece of an arc
_MISS = 0.07  # rms by which a quad's images miss one source, over the ring's radius


def _psf_doubt(psf: Peak, quasars: list[Peak]) -> str:
    """Hosts only widen quasars, so all must be too wide to blame the PSF, or two too sharp."""
    if len(quasars) < 2:
        return ""
    ratios = np.sort([quasar.width / psf.width for quasar in quasars])
    if ratios[1] < SHARPEST:
        return (
            f"the PSF is {1 / ratios[1]:.1f} times as wide as the quasars: it may be oversampled, "
            "or another image's; give psf_oversampling, or the right psf"
        )
    if ratios[0] * psf.width > _WIDEST * max(psf.width, _UNDERSAMPLED):
        return (
            f"the quasars are {ratios[0]:.1f} times as wide as the PSF: it may be another image's, "
            "or its header may give a wrong scale; give the right psf"
        )
    differences = np.array([quasar.ellipticity - psf.ellipticity for quasar in quasars])
    along_mean = (differences * np.exp(-1j * np.angle(differences.mean()))).real
    if ratios[0] < 1.1 and along_mean.min() > _MISSHAPEN:
        return (
            "the PSF and the quasars are elongated in different directions: it may be turned, "
            "mirrored or another image's; give it the image's orientation, or its WCS"
        )
    return ""


def _miss(images: np.ndarray, centre: complex) -> float:
    """How far four places miss one source of an isothermal sphere with shear, over theta_E."""
    z = images - centre
    terms = np.array([z**0, 1j * z**0, z / np.abs(z), z.conj(), 1j * z.conj()]).T
    values = np.linalg.lstsq(np.r_[terms.real, terms.imag], np.r_[z.real, z.imag])[0]
    source_offset = np.hypot(*values[:2])
    einstein_radius = values[2]
    shear = np.hypot(*values[3:])
    if einstein_radius <= 0 or shear > 0.4 or source_offset > 0.6 * einstein_radius:
        return np.inf
    return float(np.sqrt(np.mean(np.abs(z - terms @ values) ** 2)) / einstein_radius)


def _is_quad(images: np.ndarray) -> bool:
    """Whether four places x + iy in pixels can be the images of one source.

    The lens is sought near their mean, since it may be too faint to see.
    """
    steps = np.linspace(-0.5, 0.5, 11) * np.abs(images - images.mean()).mean()
    centres = images.mean() + (steps + 1j * steps[:, None]).ravel()
    clear = (centre for centre in centres if np.abs(images - centre).min() > 1)
    return any(_miss(images, centre) < _MISS for centre in clear)


def _bright_spots(
    lens: Observation, a: complex, b: complex, sigma: float, least_height: float
) -> list[complex]:
    """The sharpest pixels, as x + iy, around two quasars at `a` and `b` and apart from both."""
    reach = max(2.5 * abs(a - b), 2.5 / lens.pixel_scale)
    middle = (a + b) / 2
    corner = [max(int(middle.imag - reach), 0), max(int(middle.real - reach), 0)]
    window = tuple(slice(start, start + min(int(2 * reach), 1024)) for start in corner)
    curvature = -ndimage.gaussian_laplace(lens.image[window], sigma)
    is_top = (curvature == ndimage.maximum_filter(curvature, 3)) & (curvature > least_height)
    sharpest = np.argwhere(is_top)[np.argsort(-curvature[is_top])[:8]] + corner
    places = [complex(column, row) for row, column in sharpest]
    return [place for place in places if min(abs(place - a), abs(place - b)) > 2 * sigma]


def _is_like(peak: Peak, quasar: Peak) -> bool:
    """Whether a peak has a quasar's shape. A cosmic ray is sharper, and a knot wider."""
    has_its_width = 1 / _POINTLIKE < peak.width / quasar.width < _POINTLIKE
    return has_its_width and abs(peak.ellipticity - quasar.ellipticity) < _STRETCHED


def _further_images(lens: Observation, listed: list[Peak], sigma: float) -> str:
    """Whether two more point sources make a quad of a double, about some galaxy between them."""
    if len(lens.positions) != 2 or len(listed) != 2:
        return ""
    a, b = (quasar.place for quasar in listed)
    least_height = _COMPARABLE * min(quasar.height for quasar in listed)
    spots = _bright_spots(lens, a, b, sigma, least_height / 2)
    if len(spots) < 2:
        return ""
    sharpest = min(listed, key=lambda quasar: quasar.width)
    points = []
    for spot in spots:
        peak = peak_at(lens.image, lens.noise, spot, 1.0, sigma)
        if peak is None or peak.significance <= CLEAR or peak.height <= least_height:
            continue
        if _is_like(peak, sharpest):
            points.append(peak.place)
    for pair in itertools.combinations(points, 2):
        if _is_quad(np.array([a, b, *pair])):
            middle = complex(*(np.array(lens.image.shape[::-1]) - 1) / 2)
            c, d = ((place - middle) * lens.pixel_scale + complex(*lens.origin) for place in pair)
            return (
                "it is listed as a double, but seems to be a quad: there are two more point "
                f'sources, at ({c.real:.2f}", {c.imag:.2f}") and ({d.real:.2f}", {d.imag:.2f}"); '
                "give them as C and D, or mask them"
            )
    return ""


def quasar_doubts(lens: Observation) -> list[str]:
    """Whether the pixels contradict the PSF of a lens or of its bands, or its number of images."""
    doubts = []
    for band in (lens, *lens.bands):
        if band.psf is None:
            psf, sigma = None, max(LEAST_SMOOTHING, 0.04 / band.pixel_scale)
        else:
            psf, sigma = kernel_peak(band.psf)
        peaks = Quasars(band.image, band.noise, band.positions, band.pixel_scale).peaks(sigma)
        doubt = _psf_doubt(psf, peaks) if psf else ""
        if band is lens:
            doubts += [doubt, _further_images(lens, peaks, sigma)]
        elif doubt:
            doubts.append(f"in the band {band.name!r}, {doubt}")
    return list(filter(None, doubts))
