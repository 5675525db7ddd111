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
    ratios = np.sort([each.width / psf.width for each in quasars])
    if (ratio := ratios[1]) < SHARPEST:
        return (
            f"the PSF is {1 / ratio:.1f} times as wide as the quasars: it may be oversampled, or "
            "another image's; give psf_oversampling, or the right psf"
        )
    if ratios[0] * psf.width > _WIDEST * max(psf.width, _UNDERSAMPLED):
        return (
            f"the quasars are {ratios[0]:.1f} times as wide as the PSF: it may be another image's, "
            "or its header may give a wrong scale; give the right psf"
        )
    differences = np.array([each.ellipticity - psf.ellipticity for each in quasars])
    common = differences.mean() / (abs(differences.mean()) or 1)
    if ratios[0] < 1.1 and (differences * common.conjugate()).real.min() > _MISSHAPEN:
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
    if values[2] <= 0 or np.hypot(*values[3:]) > 0.4 or np.hypot(*values[:2]) > 0.6 * values[2]:
        return np.inf
    return float(np.sqrt(np.mean(np.abs(z - terms @ values) ** 2)) / values[2])


def _further_images(lens: Observation, listed: list[Peak], sigma: float) -> str:
    """Whether two more point sources make a quad of a double, about some galaxy between them."""
    if len(lens.positions) != 2 or len(listed) != 2:
        return ""
    a, b = (each.place for each in listed)
    reach, scale = max(2.5 * abs(a - b), 2.5 / lens.pixel_scale), lens.pixel_scale
    corner = [max(int(at - reach), 0) for at in ((a + b).imag / 2, (a + b).real / 2)]
    window = tuple(slice(start, start + min(int(2 * reach), 1024)) for start in corner)
    curvature = -ndimage.gaussian_laplace(lens.image[window], sigma)
    least = _COMPARABLE * min(each.height for each in listed)
    tops = np.argwhere(
        (curvature == ndimage.maximum_filter(curvature, 3)) & (curvature > least / 2)
    )
    tops = tops[np.argsort(-curvature[tuple(tops.T)])[:8]] + corner
    places = [z for y, x in tops if min(abs((z := complex(x, y)) - a), abs(z - b)) > 2 * sigma]
    if len(places) < 2:
        return ""
    star = min(listed, key=lambda each: each.width)  # a cosmic ray is sharper, and a knot wider
    peaks = filter(None, (peak_at(lens.image, lens.noise, z, 1.0, sigma) for z in places))
    points = [
        x.place
        for x in peaks
        if x.significance > CLEAR and x.height > least
        if 1 / _POINTLIKE < x.width / star.width < _POINTLIKE
        if abs(x.ellipticity - star.ellipticity) < _STRETCHED
    ]
    for pair in itertools.combinations(points, 2):
        images = np.array([a, b, *pair])
        # The lens is sought near the images' mean, since it may be too faint to see.
        steps = np.linspace(-0.5, 0.5, 11) * np.abs(images - images.mean()).mean()
        centres = images.mean() + (steps + 1j * steps[:, None]).ravel()
        if min(_miss(images, z) for z in centres if np.abs(images - z).min() > 1) < _MISS:
            middle = complex(*(np.array(lens.image.shape[::-1]) - 1) / 2)
            c, d = ((z - middle) * scale + complex(*lens.origin) for z in pair)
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
        psf, sigma = None, max(LEAST_SMOOTHING, 0.04 / band.pixel_scale)
        if band.psf is not None:
            psf, sigma = kernel_peak(band.psf)
        peaks = Quasars(band.image, band.noise, band.positions, band.pixel_scale).peaks(sigma)
        doubt = _psf_doubt(psf, peaks) if psf else ""
        doubts.append(doubt and f"in the band {band.name!r}, " * (band is not lens) + doubt)
        doubts.append(_further_images(lens, peaks, sigma) if band is lens else "")
    return list(filter(None, doubts))
