"""Simulated lenses as an observer would have them: in memory, or as a catalogue with FITS files."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from helpers.files import atomic
from helpers.h0.delays import Delays
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.simulation.datasets import Sample, Simulation
from helpers.simulation.prior import LABELS, kappa_factor
from lensh0.inputs.observation import Observation

FORMAT_VERSION = 1
H0 = 70.0  # km/s/Mpc, of all the mocks beyond the paper's
DELAY_ERROR = 0.25  # days, as in the paper
KAPPA_ERROR = 0.025  # the scatter of kappa_ext about 0, as in the paper


def true_delays(
    redshifts: tuple[float, float], fermat: np.ndarray, h0: float
) -> tuple[float, np.ndarray]:
    """D_dt in Mpc, and the delays (k - 1,) in days, of Fermat potentials (k,) in arcsec^2."""
    ddt = float(time_delay_distance(*redshifts, h0))
    return ddt, DAYS_PER_MPC_ARCSEC2 * ddt * (fermat[1:] - fermat[0])


def through_kappa_ext(delays: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """True delays in days, as a random kappa_ext changes them."""
    return delays / rng.normal(*kappa_factor(0, KAPPA_ERROR))


def mock_observation(
    name: str,
    redshifts: tuple[float, float],
    delays: np.ndarray,
    delay_error: float = DELAY_ERROR,
    kappa_error: float = KAPPA_ERROR,
    **fields: Any,
) -> Observation:
    """An observation with independent delays (days), a kappa_ext about 0, and other `fields`."""
    return Observation(
        name,
        *redshifts,
        delays=delays,
        delay_covariance=delay_error**2 * np.eye(len(delays)),
        kappa_ext=0.0,
        kappa_ext_err=kappa_error,
        **fields,
    )


def as_observations(
    sample: Sample, simulation: Simulation | None = None, psfs: np.ndarray | None = None
) -> list[Observation]:
    """Simulated lenses without their true parameters, named by the index of `sample.lenses`.

    `psfs`, (n, k, k), replaces the instrument's kernels.
    """
    simulation = simulation or Simulation()
    observations = []
    kernels = simulation.instrument.kernels()
    for i, (number, lens) in enumerate(sample.lenses.to_dict("index").items()):
        delays = Delays.of(lens, simulation.prior)
        observations.append(
            Observation(
                name=f"lens{number:05d}",
                z_lens=delays.z_lens,
                z_source=delays.z_source,
                image=sample.images[i],
                noise=sample.noise[i],
                psf=kernels[int(lens["seed"]) % len(kernels)] if psfs is None else psfs[i],
                pixel_scale=simulation.instrument.pixel_scale,
                positions=delays.positions,
                delays=delays.values,
                delay_covariance=delays.covariance,
                kappa_ext=delays.kappa_ext,
                kappa_ext_err=delays.kappa_ext_err,
            )
        )
    return observations


def write_fits(path: Path, data: np.ndarray, pixel_scale: float, unit: str = "ELECTRONS/S") -> None:
    """Write one image atomically, with its pixel scale (arcsec) as a WCS."""
    header = fits.Header({"BUNIT": unit, "LENSH0FV": FORMAT_VERSION})
    height, width = data.shape
    for axis, kind, size, sign in ((1, "RA---TAN", width, -1), (2, "DEC--TAN", height, 1)):
        header[f"CTYPE{axis}"] = kind
        header[f"CUNIT{axis}"] = "deg"
        header[f"CRPIX{axis}"] = (size + 1) / 2
        header[f"CRVAL{axis}"] = 0.0
        header[f"CDELT{axis}"] = sign * pixel_scale / 3600
    with atomic(path) as scratch:
        fits.writeto(scratch, data.astype(np.float32), header)


def write_observation(observation: Observation, out: Path, psf: str | None) -> dict[str, object]:
    """Write a lens's FITS files, and return its catalogue row. `psf` names a shared kernel."""
    row: dict[str, object] = {"name": observation.name}
    for role, unit in (("image", "ELECTRONS/S"), ("noise", "ELECTRONS/S"), ("psf", "")):
        if role == "psf" and psf:
            row[role] = psf
            continue
        file = f"images/{observation.name}_{role}.fits"
        write_fits(out / file, getattr(observation, role), observation.pixel_scale, unit)
        row[role] = file
    row |= {key: getattr(observation, key) for key in ("pixel_scale", "z_lens", "z_source")}
    positions = np.r_[observation.positions, np.full((2, 2), np.nan)]
    delays = np.r_[observation.delays, np.nan, np.nan]
    errors = np.r_[np.diag(observation.delay_covariance) ** 0.5, np.nan, np.nan]
    for label, (x, y) in zip(LABELS, positions, strict=False):
        row[f"x_{label}"], row[f"y_{label}"] = x, y
    for label, delay, error in zip(LABELS[1:], delays, errors, strict=False):
        row[f"dt_{label}"], row[f"dt_err_{label}"] = delay, error
    return row | {"kappa_ext": observation.kappa_ext, "kappa_ext_err": observation.kappa_ext_err}
