"""Let the pixels say how wrong the PSF, the Sersic profiles and the noise map are.

The model is linearised about the current fit. The prior widths of the flexible blocks then
maximise the evidence (MacKay 1992), and the noise grows where residuals remain. Where the
evidence does not call for any freedom, the model stays rigid and loses no precision.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from lensh0.fit.optimise import Problem, inverse
from lensh0.model.image import Rendering

_DECISIVE = 6.0  # gain in ln evidence that counts as a detection
_START, _WIDEST = 0.05, 0.6
# Once the model is known to be wrong somewhere, no block is trusted to be exactly right.
_NARROWEST = {"psf_width": 0.02, "host_field": 0.03}
_OTHERS = 0.003
_CORRELATED = 2.0  # pixels that share one error of the model


def _widths(
    hessian: np.ndarray, pull: np.ndarray, sizes: dict[str, int], start: dict[str, float]
) -> tuple[dict[str, float], float]:
    """The best widths for a likelihood exp(pull.w - w.hessian.w / 2), and their ln evidence."""
    counts = np.array(list(sizes.values()))
    firsts = np.cumsum(counts) - counts
    floor = np.array([_NARROWEST.get(name, _OTHERS) for name in sizes])
    widths = np.array([start.get(name, _START) for name in sizes])
    for _ in range(12):
        scale = np.repeat(widths, counts)
        covariance, log_determinant = inverse(np.eye(len(pull)) + hessian * scale * scale[:, None])
        mean = covariance @ (pull * scale)
        gain = float(mean @ (pull * scale) - log_determinant) / 2
        measured = np.add.reduceat(1 - np.diag(covariance), firsts) + 1e-9
        old = widths
        widths = (old * np.sqrt(np.add.reduceat(mean**2, firsts) / measured)).clip(floor, _WIDEST)
        if np.allclose(widths, old, rtol=0.05):
            break
    return dict(zip(sizes, widths.tolist(), strict=True)), gain


def _large_scale_variance(pulls: np.ndarray) -> float:
    """The variance of unit residuals (n, n) over patches, if it is clearly above 1; else 1."""
    patches = 4 * ndimage.uniform_filter(pulls, 4, mode="constant")
    variance = float(np.median(patches**2)) / 0.455  # the median of chi-square
    return variance if variance > 1 + 20 / len(pulls) else 1.0


def _variance(
    stated: np.ndarray, residual: np.ndarray, leverage: np.ndarray, parts: np.ndarray
) -> np.ndarray:
    """The stated variance (pixels,), raised by any that grows with the light of each part.

    Drizzled pixels scatter less than their map says, but are correlated. So the map is never
    scaled down, and it is scaled up by what whole patches of pixels show.
    """
    good, side = np.isfinite(stated), round(len(stated) ** 0.5)
    light, host, quasars = np.abs(parts[:, good]).astype(float)
    # Uneven drizzle coverage displaces each pixel a little, which matters where the image is steep.
    steepness = np.square(np.gradient(parts.sum(0).reshape(side, side))).sum(0).ravel()[good]
    terms = np.array([stated[good], steepness, light**2, host**2, quasars**2, quasars]) + 1e-30
    terms /= (terms / stated[good]).mean(1, keepdims=True)
    squares, kept = residual[good] ** 2, (1 - leverage[good]).clip(0.05, 1)
    level = (squares / stated[good]).sum() / kept.sum() + 1e-6
    plain, weights = level * stated[good], np.full(len(terms), level / len(terms))
    for _ in range(150):  # to the most likely weights; reweighted least squares can oscillate
        variance = weights @ terms + 1e-3 * stated[good]
        weights *= terms @ (squares / variance**2) / (terms @ (kept / variance))
    gain = (kept * np.log(plain / variance) + squares / plain - squares / variance).sum() / 2
    excess = np.zeros_like(stated)
    if gain > _DECISIVE:
        excess[good] = weights[1] * terms[1] + _CORRELATED * weights[2:] @ terms[2:]
    pulls = (residual / np.sqrt(stated + excess)).reshape(side, side)
    return stated * _large_scale_variance(pulls) + excess


def retune(problem: Problem, x: np.ndarray, stated: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem with the widths and variance that the data favour, and x to go on from.

    `stated` (pixels,) is the variance that the observer gave.
    """
    model, n = problem.model, problem.model.n_rigid
    widths, variance = problem.widths, problem.variance
    everything = replace(problem, widths=dict.fromkeys(model.flexible, _START))
    rendering: Rendering = model.render(x, everything.widths, True)
    mean, precision = everything.normal_prior()
    for _ in range(2):
        hessian, gradient = replace(everything, variance=variance).normal_equations(x, rendering)
        hessian[range(n), range(n)] += precision[:n]
        gradient[:n] -= precision[:n] * (x - mean)[:n]
        through = hessian[n:, :n] @ inverse(hessian[:n, :n])[0]  # integrates the rigid part out
        reduced = hessian[n:, n:] - through @ hessian[:n, n:]
        pull = gradient[n:] - through @ gradient[:n] + reduced @ x[n:]
        widths, gain = _widths(reduced, pull, model.flexible, widths)
        widths = widths if gain > _DECISIVE else {}
        scales = [widths.get(name, 1e-9) for name in model.flexible]
        stiffness = np.r_[np.zeros(n), np.repeat(scales, list(model.flexible.values())) ** -2.0]
        covariance = inverse(hessian + np.diag(stiffness))[0]
        step = covariance @ (gradient - stiffness * x)
        residual = problem.data - rendering.total - step @ rendering.jacobian
        used = model.free(widths)
        rows = rendering.jacobian[used]
        leverage = (covariance[np.ix_(used, used)] @ rows * rows).sum(0) / variance
        variance = _variance(stated, residual, leverage, rendering.parts)
    return replace(problem, widths=widths, variance=variance), np.r_[x[:n], x[n:] * bool(widths)]
