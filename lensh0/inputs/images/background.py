"""The sky that is left in an image, beside the light of the lens."""

import numpy as np
from astropy.stats import sigma_clipped_stats

_SKY_RADIUS = 8.0  # arcsec from the lens, beyond which its own light is negligible
# A galaxy's outskirts fall as r^-alpha. De Vaucouleurs's profile has alpha = 1.92 (r / r_eff)^0.25,
# so the first is that at half of r_eff, and the second a usual one at a cutout's edge.
_SHALLOWEST, _USUAL = 1.6, 2.6
_BANDS = (0.66, 0.82, 1.0)  # the edges of two bands of a sector, over its greatest radius
_LEAST = 1.5  # sky over the noise, below which it is left to the model


def _extrapolated(
    image: np.ndarray, good: np.ndarray, places: np.ndarray, ring: float
) -> np.ndarray | None:
    """The outermost level, and the sky beneath it for the shallowest and the usual galaxy, (3,).

    Light is followed outwards in the four sectors that reach furthest, such as the corners.
    """
    values = image[good]
    radii = np.abs(places[good])
    sectors = np.rint(np.angle(places[good]) * 4 / np.pi).astype(int) % 8
    reaches = [radii[sectors == sector].max(initial=0) for sector in range(8)]
    estimates = []
    for sector in np.argsort(reaches)[4:]:
        edges = min(reaches[sector], _SKY_RADIUS) * np.array(_BANDS)
        band = np.digitize(radii, edges, right=True)
        inner = (sectors == sector) & (band == 1)
        outer = (sectors == sector) & (band == 2)
        if min(inner.sum(), outer.sum()) < 8 or radii[inner].min() <= 1.1 * ring:
            continue
        level = np.median(values[outer])
        drop = max(np.median(values[inner]) - level, 0)
        ratio = np.median(radii[outer]) / np.median(radii[inner])
        skies = [level - drop / (ratio**slope - 1) for slope in (_SHALLOWEST, _USUAL)]
        estimates.append([level, *skies])
    return np.median(estimates, 0) if len(estimates) > 1 else None


def sky_level(
    image: np.ndarray, good: np.ndarray, places: np.ndarray, ring: float
) -> tuple[float, str]:
    """The sky in the unit of `image` (ny, nx), or 0 if it is within the noise; and its origin.

    `places` (ny, nx) are the pixels' x + iy from the lens, and `ring` is the radius of the
    outermost quasar, both in arcsec.
    """
    radii = np.abs(places)
    outer = image[good & (radii > _SKY_RADIUS)]
    if outer.size >= 2000:
        _, median, scatter = sigma_clipped_stats(outer)
        if abs(median) <= scatter:
            return 0.0, ""
        return float(median), f"as measured beyond {_SKY_RADIUS:g}″"

    # The noise comes from pixels three apart, since drizzling correlates closer ones.
    far = good & (radii > _BANDS[0] * radii.max())
    steps = (image[:, 3:] - image[:, :-3])[far[:, 3:] & far[:, :-3]]
    estimates = _extrapolated(image, good, places, ring) if steps.size >= 20 else None
    if estimates is None:
        return 0.0, ""
    level, least_sky, likeliest_sky = estimates
    noise = 1.048 * np.median(np.abs(steps))
    has_lens = image[good].max() - level > 10 * noise
    has_sky = least_sky > _LEAST * noise or level < -noise
    if not (has_lens and has_sky):
        return 0.0, ""
    sigmas = likeliest_sky / noise if noise else np.nan
    return float(likeliest_sky), f"{sigmas:.0f} times the noise, from the corners"
