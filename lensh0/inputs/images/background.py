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
    values, radii = image[good], np.abs(places[good])
    sectors, found = np.rint(np.angle(places[good]) * 4 / np.pi).astype(int) % 8, []
    reaches = [radii[sectors == i].max(initial=0) for i in range(8)]
    for i in np.argsort(reaches)[4:]:
        own, at = values[sectors == i], radii[sectors == i]
        band = np.digitize(at, min(reaches[i], _SKY_RADIUS) * np.array(_BANDS), right=True)
        inner, outer = band == 1, band == 2
        if min(inner.sum(), outer.sum()) >= 8 and at[inner].min() > 1.1 * ring:
            level, ratio = np.median(own[outer]), np.median(at[outer]) / np.median(at[inner])
            drop = max(np.median(own[inner]) - level, 0)
            found.append([level, *(level - drop / (ratio**x - 1) for x in (_SHALLOWEST, _USUAL))])
    return np.median(found, 0) if len(found) > 1 else None


def sky_level(
    image: np.ndarray, good: np.ndarray, places: np.ndarray, ring: float
) -> tuple[float, str]:
    """The sky in the unit of `image` (ny, nx), or 0 if it is within the noise; and its origin.

    `places` (ny, nx) are the pixels' x + iy from the lens, and `ring` is the radius of the
    outermost quasar, both in arcsec.
    """
    radii = np.abs(places)
    if (outer := image[good & (radii > _SKY_RADIUS)]).size >= 2000:
        _, median, scatter = sigma_clipped_stats(outer)
        return float(median) * (abs(median) > scatter), f"as measured beyond {_SKY_RADIUS:g}″"
    far = good & (radii > _BANDS[0] * radii.max())
    steps = (image[:, 3:] - image[:, :-3])[
        far[:, 3:] & far[:, :-3]
    ]  # drizzling joins closer pixels
    if steps.size < 20 or (found := _extrapolated(image, good, places, ring)) is None:
        return 0.0, ""
    (level, least, likeliest), noise = found, 1.048 * np.median(np.abs(steps))
    has_lens = image[good].max() - level > 10 * noise
    if not has_lens or (least <= _LEAST * noise and level >= -noise):
        return 0.0, ""
    return float(
        likeliest
    ), f"{likeliest / (noise or np.nan):.0f} times the noise, from the corners"
