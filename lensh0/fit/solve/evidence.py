"""Let the pixels say how far the PSF and the galaxies depart from their first description.

The model is linearised about the current fit, and the priors' widths maximise the evidence of that
linear model (MacKay 1992), with the nonlinear parameters marginalised too.
"""

import numpy as np
from scipy import linalg

from lensh0.fit.solve.linear import Equations, LinearTerms, inverse, whitened_factor
from lensh0.model.band import Band, Rendering
from lensh0.model.host import HostPixels
from lensh0.model.lens import Lens

DECISIVE = 6.0  # gain in ln evidence that counts as a detection
# Once the model is known to be wrong somewhere, no block is trusted to be exactly right.
_NARROWEST = {"PSF width": 0.02, "PSF core": 0.01, "host": 0.015}
_OTHERS = 0.003
_WIDEST = 0.6
_WIDEST_LOCALLY = {"host": 30.0, "PSF": 3.0}
_SHARED = 3.0  # terms' worth of weight that the whole block has in each local width
_ASTROMETRY = (5e-4, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032)  # arcsec
_MISALIGNMENTS = (0.02, 0.04, 0.08)  # arcsec
_CHUNK = 256  # host pixels whose images are held at a time
_WORTHWHILE = 3.0  # gain in ln evidence for which a tie is loosened


def _updated(
    band: Band, squares: np.ndarray, measured: np.ndarray, local: bool, floors: bool
) -> np.ndarray:
    """MacKay's update: a variance is the sum of squares over the number of measured terms."""
    widths = np.empty(len(squares))
    for block, rows in band.terms():
        own, count = squares[rows] / block.typical**2, measured[rows] + 1e-9
        variance, widest = own.sum() / count.sum(), 2.0 if block.name == "host" else _WIDEST
        if local and block.neighbours is not None:
            near, weight = block.neighbours @ own + 1e-30, block.neighbours @ count
            usual = np.exp(np.average(np.log(near / weight), weights=count))
            variance = (near + _SHARED * usual) / (weight + _SHARED)
            widest = _WIDEST_LOCALLY.get(block.name.split()[0], _WIDEST)
        narrowest = _NARROWEST.get(block.name, _OTHERS) if floors else 1e-4
        widths[rows] = block.typical * np.clip(np.sqrt(variance), narrowest, widest)
    return widths


def best_widths(
    equations: Equations,
    i: int,
    terms: LinearTerms,
    iterations: int,
    local: bool = True,
    floors: bool = True,
) -> tuple[np.ndarray, float]:
    """The widths of band i's linear terms, and their gain in ln evidence over having none.

    With `local` the widths may vary across a block. Without `floors` they may vanish.
    """
    band, own = equations.lens.bands[i], equations.bands[i]
    hessian, gradient = equations.tied(keep=i)
    cross = np.zeros((len(band.widths), len(gradient)))
    cross[:, own.rows] = own.cross[:, :-1]
    through = cross @ inverse(hessian)[0]
    reduced = -through @ cross.T
    reduced += terms.gram
    pull = own.cross[:, -1] - through @ gradient + reduced @ band.coefficients
    widths, gain = band.widths, 0.0
    for _ in range(iterations):
        factor = whitened_factor(reduced, widths)
        log_determinant = 2 * np.log(np.diag(factor)).sum()
        root = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        half = root @ (widths * pull)
        gain = float(half @ half - log_determinant) / 2
        measured = (1 - np.einsum("ij,ij->j", root, root)).clip(0)
        old, widths = widths, _updated(band, (widths * (half @ root)) ** 2, measured, local, floors)
        del factor, root  # before the next ones are made
        if np.average(np.abs(np.log(widths / old)), weights=measured + 1e-9) < 0.04:
            break
    return widths, gain


def best_ties(
    equations: Equations, astrometry: float, misalignment: float, needed: float = _WORTHWHILE
) -> Lens:
    """The lens with its ties as loose as the evidence asks, and no tighter than given (arcsec)."""
    (hessian, gradient), (offsets, _, rows) = equations.untied(), equations.ties
    covariance = inverse(hessian)[0]
    free, spread = offsets + rows @ covariance @ gradient, rows @ covariance @ rows.T

    def evidence(lens: Lens) -> float:
        precision, log_determinant = inverse(spread + np.diag(lens.tie_widths() ** 2))
        return -(free @ precision @ free + log_determinant) / 2

    lens = equations.lens.replace(astrometry=astrometry, misalignment=misalignment)
    for name, choices in (("misalignment", _MISALIGNMENTS), ("astrometry", _ASTROMETRY)):
        looser = [lens.replace(**{name: each}) for each in choices if each > getattr(lens, name)]
        best = max(looser, key=evidence)
        lens = best if evidence(best) > evidence(lens) + needed else lens
    return lens


def occam_gradient(lens: Lens, i: int, rendering: Rendering, terms: LinearTerms) -> np.ndarray:
    """d ln det K / d parameter (parameters,), through the images of band i's host pixels.

    Integrating the linear terms out multiplies the posterior by det(K)^-1/2. Without this factor a
    fit drifts to the mass that lets the host's pixels follow the noise best.
    """
    band, scene, gradient = lens.bands[i], rendering.scene, np.zeros(len(lens.parameters.values))
    slopes, weight = np.zeros((2, len(scene.rays.x)), np.float32), band.variance**-0.5
    root = linalg.lapack.dtrtri(terms.factor, lower=True)[0]
    root *= terms.widths
    for block, rows in band.terms(HostPixels):
        for first in range(rows.start, rows.stop, _CHUNK):
            covariance = root[first:].T @ root[first:, first : min(first + _CHUNK, rows.stop)]
            images = terms.images(covariance) * weight.astype(np.float32)
            slopes += block.slopes(band.imaging, scene, first - rows.start, images)
    for row, change in band.through_rays(lens.parameters, lens.mass, scene.rays, (0, 0), slopes):
        gradient[row] = 2 * change.sum(dtype=float)
    return gradient


def occam_tilt(lens: Lens, renderings: list[Rendering], terms: list[LinearTerms]) -> np.ndarray:
    """`occam_gradient` of all the bands, which is a lens's `tilt`."""
    bands = enumerate(zip(renderings, terms, strict=True))
    return np.sum([occam_gradient(lens, i, r, own) for i, (r, own) in bands], 0)
