"""Mock light curves: as Rubin will take them, or with the dates and residuals of real ones.

The microlensing is a drift with crossings of caustics, and the Rubin-like quasars have a bending
power law for their spectrum. Neither has the form that `lensh0.delays` fits.
"""

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.fft import next_fast_len
from scipy.ndimage import gaussian_filter1d

from helpers.settings import Settings
from lensh0.delays import kalman
from lensh0.delays.result import LensDelays
from lensh0.inputs.light_curves import LightCurves

ZERO_POINT = 31.4  # the AB magnitude of 1 nJy, the unit of the fluxes
FIRST_NIGHT = 61_000.0  # MJD

_YEAR = 365.25
_RESOLUTION = 0.2  # days, of the grid on which a quasar is drawn
_CAUSTIC_EVERY = 8 * _YEAR  # days between one image's crossings, on average
_SEASONAL_GAP = 40.0  # days
# For each filter: the 5σ depth of one visit (about those of Ivezić et al. 2019), and the
# wavelength relative to r's. Variations scale as its −0.6th power, and lag as its 4/3rd.
_FILTERS = {"g": (24.5, 0.78), "r": (24.0, 1.0), "i": (23.6, 1.21), "z": (23.0, 1.39)}
_DISC_LAG = 3.0  # days, in r


class Monitoring(Settings):
    """A campaign, and the variations that it sees. The defaults resemble Rubin's wide survey."""

    years: int = Field(default=10, ge=1, le=30)
    season: float = Field(default=180, gt=10, le=_YEAR)  # days of each year with visits
    cadence: float = Field(default=4, ge=1)  # mean days between visits, in any filter
    filters: Annotated[str, Field(pattern="^[griz]{1,4}$")] = "gri"
    calibration: float = Field(default=0.01, ge=0)  # mag, of each point; a quarter of it is shared
    outliers: float = Field(default=0.005, ge=0, le=0.2)  # the share with ten times the noise
    variability: float = Field(default=0.2, ge=0)  # mag, the quasar's median rms over decades
    microlensing: float = Field(default=0.1, ge=0)  # mag, an image's median rms over a decade


def draw_quasar(
    time: np.ndarray,
    spectrum: Callable[[np.ndarray], np.ndarray],
    rms: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """A Gaussian process at `time` (days), of `rms` magnitudes in the long run.

    `spectrum` gives its power, in any unit, at angular frequencies in radians a day.
    """
    n = next_fast_len(int(max(2 * np.ptp(time), 8000) / _RESOLUTION), real=True)
    power = spectrum(2 * np.pi * np.fft.rfftfreq(n, _RESOLUTION))
    curve = np.fft.irfft(np.fft.rfft(rng.normal(size=n)) * np.sqrt(power / power.mean()), n)
    return rms * np.interp(time - time.min(), _RESOLUTION * np.arange(n), curve)


def draw_microlensing(time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One image's microlensing at `time` (days), with an rms of 1 over a decade or the campaign.

    Inside a fold caustic the extra flux falls as the inverse root of the distance. The disc's size
    smooths that over one to six months.
    """
    grid = np.arange(max(np.ptp(time), 10 * _YEAR) + 1)
    phase = np.linspace(-1, 1, len(grid))
    flux = np.exp(np.polynomial.legendre.legval(phase, rng.normal(0, [0, 0.2, 0.1, 0.05])))
    for _ in range(rng.poisson(len(grid) / _CAUSTIC_EVERY)):
        inside = rng.choice([-1, 1]) * (grid - rng.uniform(0, len(grid)))
        spike = np.where(inside > 0, np.sqrt(rng.uniform(10, 60) / (abs(inside) + 1)), 0)
        flux += gaussian_filter1d(spike, rng.uniform(30, 180) / 2.355, mode="nearest")
    magnitude = -np.log(flux)
    start = rng.uniform(0, grid[-1] - np.ptp(time))
    change = np.interp(time - time.min() + start, grid, magnitude - magnitude.mean())
    return change / magnitude.std()


def _visits(monitoring: Monitoring, rng: np.random.Generator) -> np.ndarray:
    """The MJD of each visit. Weather takes whole weeks, and the Moon a few nights of each month."""
    night = np.arange(int(monitoring.years * _YEAR))
    clear_weeks = rng.random(len(night) // 7 + 1) > 0.15
    usable = clear_weeks[night // 7] & (night % 29.53 > 3)
    chance = 1 / monitoring.cadence / (0.85 * 0.9)  # makes up for the weather and the Moon
    taken = usable & (night % _YEAR < monitoring.season) & (rng.random(len(night)) < chance)
    return FIRST_NIGHT + night[taken] + rng.uniform(0.05, 0.35, taken.sum())


def simulate_light_curves(
    arrival: Sequence[float] | np.ndarray,
    magnitudes: Sequence[float] | np.ndarray,
    rng: np.random.Generator,
    monitoring: Monitoring | None = None,
    labels: Sequence[str] = "ABCD",
) -> LightCurves:
    """The light curves of a lensed quasar, as fluxes in nJy.

    Args:
        arrival: each image's arrival time, in days.
        magnitudes: each image's mean AB magnitude.
        labels: each image's curve. Images with one label are blended.
    """
    monitoring = monitoring or Monitoring()
    time = _visits(monitoring, rng)
    names = np.array(list(labels[: len(arrival)]))
    band = rng.choice(list(monitoring.filters), len(time))
    depth, wavelength = np.transpose([_FILTERS[name] for name in band])
    depth = depth + rng.normal(0, 0.3, len(time))
    timescale = 300 * np.exp(rng.normal(0, 0.5))  # days
    slope = rng.uniform(2, 3)
    bend = np.exp(rng.uniform(np.log(3), np.log(30)))  # days, below which the slope is `slope`

    def spectrum(frequency: np.ndarray) -> np.ndarray:
        return (1 + (frequency * bend) ** 2) ** (1 - slope / 2) / (1 + (frequency * timescale) ** 2)

    emitted = time - _DISC_LAG * wavelength ** (4 / 3) - np.asarray(arrival)[:, None]
    rms = monitoring.variability * np.exp(rng.normal(0, 0.3))
    change = draw_quasar(emitted, spectrum, rms, rng)
    for row in change:
        row += monitoring.microlensing * np.exp(rng.normal(0, 0.5)) * draw_microlensing(time, rng)
    magnitude = np.asarray(magnitudes)[:, None] + change * wavelength**-0.6
    curves = np.unique(names)
    flux = (curves[:, None] == names) @ 10 ** (-0.4 * (magnitude - ZERO_POINT))
    sky = np.broadcast_to(10 ** (-0.4 * (depth - ZERO_POINT)) / 5, flux.shape)
    systematic = 0.4 * np.log(10) * monitoring.calibration * flux
    noise = np.hypot(sky, 0.75**0.5 * systematic) * rng.normal(size=flux.shape)
    noise *= np.where(rng.random(flux.shape) < monitoring.outliers, 10, 1)
    noise += 0.5 * systematic * rng.normal(size=len(time))
    return LightCurves(
        np.tile(time, len(curves)),
        curves.repeat(len(time)),
        (flux + noise).ravel(),
        np.hypot(sky, systematic).ravel(),
        is_flux=True,
        filter=np.tile(band, len(curves)),
    )


def _fitted_walk(
    time: np.ndarray, rms: float, slow: float, fast: float, rng: np.random.Generator
) -> np.ndarray:
    """A damped random walk of the timescale `slow`, smoothed over `fast` days."""

    def spectrum(frequency: np.ndarray) -> np.ndarray:
        return 1 / (1 + (frequency * slow) ** 2) / (1 + (frequency * fast) ** 2)

    return draw_quasar(time, spectrum, rms, rng)


def _noise(lens: LensDelays, quasar: tuple[float, ...], rng: np.random.Generator) -> np.ndarray:
    """A measured lens's noise in magnitudes: all but its quasar and its slow microlensing.

    The fit's quasar has absorbed a part of the noise, which leaves the residuals anticorrelated at
    the lens's delays. That would push any mock's delays away from those. So the part is put back,
    as the error that the same fit makes of a simulated quasar.
    """
    points = lens.points
    n_images = len(lens.labels)
    rms, slow, fast = quasar
    time, gain, error = (points[name].to_numpy() for name in ("shifted_time", "gain", "mag_err"))
    image = np.searchsorted(lens.labels, points["image"].to_numpy(str))
    red_rms = np.array(lens.parameters["red_noise_rms"])
    (red_timescale,) = lens.parameters["red_noise_timescale"]
    truth = gain * _fitted_walk(time, rms, slow, fast, rng)
    values = truth + error * rng.normal(size=len(time))
    for i in range(n_images):
        values[image == i] += _fitted_walk(time[image == i], red_rms[i], red_timescale, 0, rng)
    # Terms 0 and 1 are the quasar's, and the rest each image's red noise.
    terms = np.column_stack([np.zeros_like(image), np.ones_like(image), 2 + image])
    process = kalman.Process(
        time=time.copy(),
        noise=error**2,
        term=terms.astype(np.uint32),
        coefficient=np.column_stack([gain, gain, np.ones(len(time))]),
        amplitude=np.append(rms**2 * np.array([slow, -fast]) / (slow - fast), red_rms**2),
        rate=1 / np.r_[slow, fast, np.full(n_images, red_timescale)],
    )
    fitted = kalman.conditional_means(process, kalman.solve(process, values)[0])[:, :2].sum(axis=1)
    return (points["residual"] + points["red_noise"]).to_numpy() + gain * fitted - truth


def mock_with_residuals(
    lens: LensDelays, arrival: Sequence[float] | np.ndarray, rng: np.random.Generator
) -> LightCurves:
    """A new quasar and new microlensing, at a measured lens's dates and with its residuals.

    The residuals keep their dates, and so their outliers and their correlations in time and between
    images. Each season's get a random sign. The quasar has the fitted spectrum, and the
    microlensing the fitted rms. `arrival` is in days, for each of the lens's `labels`.
    """
    points, parameters = lens.points, lens.parameters
    time = points["time"].to_numpy()
    labels = points["image"].to_numpy(str)
    image = np.searchsorted(lens.labels, labels)
    (rms,) = parameters["quasar_rms"]
    (timescale,) = parameters["quasar_timescale"]
    (smoothing,) = parameters["quasar_smoothing"]
    quasar = rms, timescale + 2 * smoothing, smoothing
    value = points["gain"].to_numpy() * _fitted_walk(time - np.take(arrival, image), *quasar, rng)
    for k, amplitude in enumerate(parameters["microlensing_rms"]):
        value[image == k] += amplitude * draw_microlensing(time[image == k], rng)
    nights = np.unique(time)
    starts = nights[1:][np.diff(nights) > _SEASONAL_GAP]
    sign = rng.choice([-1, 1], len(starts) + 1)[np.searchsorted(starts, time, side="right")]
    value += sign * _noise(lens, quasar, rng)
    telescope, band = points["telescope"].to_numpy(str), points["filter"].to_numpy(str)
    return LightCurves(time, labels, value, points["mag_err"].to_numpy(), False, telescope, band)
