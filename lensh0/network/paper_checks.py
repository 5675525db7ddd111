"""Whether a lens is of the kind that a network was trained on. Each check gives a reason, or ""."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from helpers.distribution import Distribution
from helpers.lensing import model as m
from helpers.lensing.solver import match, solve
from helpers.mixture import Mixture
from helpers.simulation.datasets import Simulation
from helpers.simulation.instrument import VARIED_DEPTH, flux
from helpers.simulation.prior import LABELS, Prior
from helpers.simulation.psf import f160w
from lensh0.inputs.images.kernels import rescaled_kernel
from lensh0.inputs.observation import Observation

_MAX_MISS = 0.2  # arcsec between a catalogue's quasar and the best of the network's models
_MAX_MASKED = 0.1  # of the ring's pixels
_QUASAR_CORE, _GALAXY_CORE = 0.15, 0.35  # radii in arcsec
_MAX_WIDTH = 2.2  # of the quasars, over that of the network's usual PSF
_MAX_NOISE = 1.3  # over that of the shallowest training images


def _range(distribution: Distribution) -> tuple[float, float]:
    """The range that training covers: a prior's bounds, cut to 4.5 sigma from its mean."""
    low, high = distribution.bounds
    if distribution.mean is None or distribution.std is None or distribution.log:
        return low, high
    reach = 4.5 * distribution.std
    return max(low, distribution.mean - reach), min(high, distribution.mean + reach)


def no_signal(cutout: Observation) -> str:
    """Whether the quasars lie outside the cutout, or none of them reaches 5 sigma."""
    smooth = ndimage.uniform_filter(cutout.image / cutout.noise, 3) * 3
    places = cutout.positions[:, ::-1] / cutout.pixel_scale + (len(smooth) - 1) / 2
    if np.abs(cutout.positions).max() > len(smooth) * cutout.pixel_scale / 2:
        return "the quasars lie too far apart to fit the network's field of 5.1\""
    if ndimage.map_coordinates(smooth - np.median(smooth), places.T, order=1).max() < 5:
        return "there is no light above the noise at any quasar's position"
    return ""


def _missing_core(cutout: Observation) -> str:
    """Whether a peak of the light is masked. The network would see it filled in flat."""
    masked = np.argwhere(np.isinf(cutout.noise))[:, ::-1] - (len(cutout.noise) - 1) / 2
    places = masked * cutout.pixel_scale
    for label, position in zip(LABELS, cutout.positions, strict=False):
        if (np.hypot(*(places - position).T) < _QUASAR_CORE).any():
            return f"the core of quasar {label} is saturated or masked; use --method fit"
    if (np.hypot(*places.T) < _GALAXY_CORE).sum() > 1:
        return "the core of the lens galaxy is masked; use --method fit"
    return ""


def _sharpness(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Of the peaks near `pixels` (n, 2) in (x, y): their contrast on a small scale over a large.

    Both are differences of Gaussian blurs, which a smooth background does not change.
    """
    fine, medium, coarse = (ndimage.gaussian_filter(image, sigma) for sigma in (0.7, 1.4, 2.8))
    ratios = []
    for x, y in np.rint(pixels).astype(int).clip(1, len(image) - 2):
        near = np.s_[y - 1 : y + 2, x - 1 : x + 2]
        ratios.append((fine - medium)[near].max() / max((medium - coarse)[near].max(), 1e-30))
    return np.array(ratios)


def quasar_width(cutout: Observation, kernel: np.ndarray) -> float:
    """The width of the sharpest quasar, in units of a centred kernel's, from 1 to 4."""
    middle = (len(cutout.image) - 1) / 2
    sharpest = _sharpness(cutout.image, cutout.positions / cutout.pixel_scale + middle).max()
    widths, sharpness = _widened(kernel.tobytes(), len(kernel))
    return float(np.interp(-sharpest, -sharpness, widths))


@lru_cache(maxsize=4)
def _widened(kernel: bytes, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors by which a kernel of float64 is magnified, and its sharpness after each."""
    array = np.frombuffer(kernel).reshape(size, size)
    widths = np.linspace(1, 4, 13)
    sharpness = []
    for width in widths:
        wider = rescaled_kernel(array, 1 / width)
        sharpness.append(_sharpness(wider, np.full((1, 2), len(wider) // 2))[0])
    return widths, np.array(sharpness)


def unfamiliar_image(cutout: Observation, trained: Simulation) -> str:
    """Compare the network's cutout with its training images: mask, depth, brightness and PSF."""
    camera, prior = trained.instrument, trained.prior
    good = np.isfinite(cutout.noise)
    masked = 1 - good[12:-12, 12:-12].mean()
    if masked > _MAX_MASKED:
        return f"{masked:.0%} of the pixels around the ring are masked"
    if reason := _missing_core(cutout):
        return reason
    shallowest = camera.exposure_time * (VARIED_DEPTH[0] if camera.varied else 1)
    faint = good & (cutout.image <= np.median(cutout.image[good]))
    expected = np.sqrt(camera.variance(cutout.image[faint], shallowest))
    ratio = np.median(cutout.noise[faint] / expected)
    if ratio > _MAX_NOISE:
        return f"the image is {ratio:.1f} times noisier than any that the network was trained on"
    brightest, faintest = (flux(magnitude) for magnitude in _range(prior.mag_light))
    most = 3 * brightest + 60 * flux(_range(prior.mag_quasar)[0])
    if not 0.3 * faintest < cutout.image.sum() < 3 * most:
        return "the lens is fainter or brighter than the network's training set; check zero_point"
    kernels = camera.kernels() if camera.psf else f160w()[None]
    if cutout.psf is not None:
        sharpness = float(np.sqrt((cutout.psf**2).sum() / (kernels[0] ** 2).sum()))
        low, high = (0.5, 1.35) if camera.varied else (0.9, 1.1)
        if not low < sharpness < high:
            return f"the PSF is {1 / sharpness:.2f} times as wide as the network's usual one"
    width = quasar_width(cutout, kernels[0])
    if width > _MAX_WIDTH:
        return (
            f"the quasars are {width:.1f} times as wide as the network's usual PSF, as in "
            "ground-based seeing or when saturated; give a psf and use --method fit"
        )
    return ""


def unexplained_quasars(posterior: Mixture, positions: np.ndarray, rng: np.random.Generator) -> str:
    """Whether none of the network's models puts images near the catalogue's positions (k, 2)."""
    k = len(positions)
    images = solve(posterior.sample(300, rng))
    found = images.positions[images.number == k, :k]
    if not len(found):
        return f"the network's lens models do not give {k} images"
    paired = np.take_along_axis(found, match(found, positions)[..., None], 1)
    miss = np.linalg.norm(paired - positions, axis=-1).max(1).min()
    if miss > _MAX_MISS:
        return f"the network's lens models miss a quasar's position by {miss:.2f}\""
    return ""


def outside_prior(mean: np.ndarray, std: np.ndarray, prior: Prior, margin: float) -> str:
    """Whether a model (11,) lies beyond the prior's range, by more than `margin` of its errors."""
    e = np.hypot(mean[m.E1], mean[m.E2])
    values = {
        "theta_E": (mean[m.THETA_E], std[m.THETA_E]),
        "gamma": (mean[m.GAMMA], std[m.GAMMA]),
        "shear": (np.hypot(mean[m.GAMMA1], mean[m.GAMMA2]), np.hypot(std[m.GAMMA1], std[m.GAMMA2])),
        "q": ((1 - e) / (1 + e), np.hypot(std[m.E1], std[m.E2])),
    }
    for name, (value, error) in values.items():
        low, high = _range(getattr(prior, name))
        if (name == "shear" and value < high) or (name == "q" and value > low):
            continue  # no lens has less shear than none, or is rounder than a circle
        if not low - margin * error <= value <= high + margin * error:
            return f"{name} is {value:.3f}, outside the network's range of {low:.3f} to {high:.3f}"
    return ""
