"""Simulated lenses as an observer would have them: in memory, or as a catalogue with FITS files."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from helpers.files import atomic
from helpers.h0.delays import Delays
from helpers.simulation.datasets import Sample, Simulation
from helpers.simulation.prior import LABELS
from lensh0.inputs.observation import Observation

FORMAT_VERSION = 1


def as_observations(
    sample: Sample, simulation: Simulation | None = None, psfs: np.ndarray | None = None
) -> list[Observation]:
    """Simulated lenses without their true parameters, named by the index of `sample.lenses`.

    `psfs`, (n, k, k), replaces the instrument's kernels.
    """
    simulation, observations = simulation or Simulation(), []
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
    for axis, (kind, size) in enumerate(
        zip(("RA---TAN", "DEC--TAN"), data.shape[::-1], strict=True), 1
    ):
        header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = kind, "deg"
        header[f"CRPIX{axis}"], header[f"CRVAL{axis}"] = (size + 1) / 2, 0.0
        header[f"CDELT{axis}"] = (-1) ** axis * pixel_scale / 3600
    with atomic(path) as scratch:
        fits.writeto(scratch, data.astype(np.float32), header)


def write_observation(observation: Observation, out: Path, psf: str | None) -> dict[str, object]:
    """Write a lens's FITS files, and return its catalogue row. `psf` names a shared kernel."""
    row: dict[str, object] = {"name": observation.name}
    for role in ("image", "noise", "psf"):
        row[role] = f"images/{observation.name}_{role}.fits"
        if role == "psf" and psf:
            row[role] = psf
        else:
            unit = "" if role == "psf" else "ELECTRONS/S"
            write_fits(
                out / str(row[role]), getattr(observation, role), observation.pixel_scale, unit
            )
    row |= {key: getattr(observation, key) for key in ("pixel_scale", "z_lens", "z_source")}
    positions = np.r_[observation.positions, np.full((2, 2), np.nan)]
    delays = np.r_[observation.delays, np.nan, np.nan]
    errors = np.r_[np.diag(observation.delay_covariance) ** 0.5, np.nan, np.nan]
    for label, (x, y) in zip(LABELS, positions, strict=False):
        row[f"x_{label}"], row[f"y_{label}"] = x, y
    for label, delay, error in zip(LABELS[1:], delays, errors, strict=False):
        row[f"dt_{label}"], row[f"dt_err_{label}"] = delay, error
    return row | {"kappa_ext": observation.kappa_ext, "kappa_ext_err": observation.kappa_ext_err}
