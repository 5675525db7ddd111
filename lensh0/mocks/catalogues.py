"""`lensh0 simulate`: a catalogue of simulated lenses, with FITS files and the truth."""

import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from helpers.files import InputError, code_digest, digest
from helpers.simulation.datasets import Simulation
from lensh0.mocks import catalogue_rows
from lensh0.mocks.catalogue_rows import Rows
from lensh0.mocks.deep import parts_named
from lensh0.mocks.galaxies import Galaxies
from lensh0.mocks.light_curves import Monitoring
from lensh0.mocks.observations import write_fits
from lensh0.run.cache import Cache
from lensh0.run.csv_files import csv_text
from lensh0.run.folder import CACHE, Command, Folder, results_folder
from lensh0.run.store import Format
from lensh0.run.workers import run_jobs

log = logging.getLogger(__name__)
MAX_LENSES = 1_000_000  # whose FITS files fill some 70 GB
SIMULATE = Command(
    "simulate",
    files=("catalogue.csv", "truth.csv", "psf.fits"),
    folders=("images", "curves"),
    summary="simulation.json",
    record="lensh0_mocks.json",  # its own, so that `infer` may write to the same folder
)
_CHUNK = 250  # of the paper's lenses, that one job writes
_ROWS_FILE = Format("part of a catalogue", 1, Rows)


def _check_size(n: int, seed: int) -> None:
    if n < 1 or seed < 0:
        raise InputError(f"n must be positive and seed not negative; got {n} and {seed}")
    if n > MAX_LENSES:
        raise InputError(f"n is {n:,}, over the limit of {MAX_LENSES:,}; use several seeds")


def _is_done(folder: Folder) -> bool:
    return folder.is_current and (folder.out / "catalogue.csv").exists()


def _write_catalogue(
    folder: Folder,
    write_lenses: Callable[..., Rows],
    jobs: Sequence[tuple],
    settings: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Have each job write its lenses' files to the draft, add their tables, and publish all."""
    cache = Cache(folder.draft / CACHE, _ROWS_FILE)
    keys = [str(i) for i in range(len(jobs))]
    jobs = [(folder.draft, *job) for job in jobs]
    done = dict(
        run_jobs(write_lenses, jobs, "simulating", workers, scheduler, cache=cache, keys=keys)
    )
    parts = [done[i] for i in range(len(jobs))]
    folder.write("catalogue.csv", csv_text(pd.concat(part.catalogue for part in parts)))
    folder.write("truth.csv", csv_text(pd.concat(part.truth for part in parts)))
    folder.publish(settings)
    for notice in folder.notices:
        log.warning(notice)


def simulate_catalogue(
    n: int,
    out: str | os.PathLike,
    simulation: Simulation | str | os.PathLike | None = None,
    *,
    h0: float | None = None,
    seed: int = 0,
    drizzled: bool = False,
    galaxies: Galaxies | str | os.PathLike | None = None,
    light_curves: bool | Monitoring | str | os.PathLike = False,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write mock lenses as catalogue.csv, truth.csv and FITS files.

    Args:
        n: the number of lenses, up to a million.
        out: the folder for them.
        simulation: the population and the camera, by default the paper's. These and the other
            settings may be given as the path of a YAML file.
        h0: the true H0 in km/s/Mpc, in place of the simulation's.
        seed: it fixes every random number.
        drizzled: whether the images are drizzled, with PSF files that are only a guess.
        galaxies: settings for dispersions, mass sheets, or stars in a halo.
        light_curves: True for Rubin's, or the settings of a campaign. The catalogue then names
            light curves in place of delays.
        workers: local processes, by default one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        overwrite: whether to replace another simulation in `out`.

    Returns:
        The catalogue's path.
    """
    given = simulation, galaxies, light_curves
    inputs = [Path(each) for each in given if isinstance(each, str | os.PathLike)]
    if isinstance(simulation, str | os.PathLike):
        simulation = Simulation.from_yaml(Path(simulation))
    if isinstance(galaxies, str | os.PathLike):
        galaxies = Galaxies.from_yaml(Path(galaxies))
    if isinstance(light_curves, str | os.PathLike):
        light_curves = Monitoring.from_yaml(Path(light_curves))
    monitoring = Monitoring() if light_curves is True else light_curves or None
    simulation = simulation or Simulation()
    if h0 is not None:
        simulation = simulation.replace(prior=simulation.prior.replace(h0=h0))
    _check_size(n, seed)
    if drizzled and galaxies and galaxies.mass == "composite":
        raise InputError("composite galaxies cannot be drizzled; leave out --drizzled")

    settings = {"n": n, "seed": seed, "drizzled": drizzled, **simulation.model_dump(mode="json")}
    if galaxies:
        settings["galaxies"] = galaxies.model_dump(mode="json")
    if monitoring:
        settings["light_curves"] = monitoring.model_dump(mode="json")
    instrument = simulation.instrument
    kernel = instrument.kernels()[0]
    if instrument.psf:
        inputs.append(instrument.psf)
        simulation = simulation.replace(
            instrument=instrument.replace(psf=instrument.psf.absolute())
        )
    run = digest(settings, kernel, code_digest(catalogue_rows.__name__))
    out = Path(out).absolute()
    with results_folder(out, SIMULATE, run, inputs, overwrite) as folder:
        if overwrite or not _is_done(folder):
            lenses = catalogue_rows.draw_truth(n, seed, simulation, galaxies)
            write_fits(folder.draft / "psf.fits", kernel, instrument.pixel_scale, "")
            jobs = [
                (lenses[start : start + _CHUNK], simulation, drizzled, galaxies, monitoring)
                for start in range(0, n, _CHUNK)
            ]
            _write_catalogue(
                folder, catalogue_rows.write_lenses, jobs, settings, workers, scheduler
            )
    return out / "catalogue.csv"


def simulate_deep(
    n: int,
    out: Path,
    parts: str,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Path:
    """As `simulate_catalogue`, for deep quads. `parts` is "mixed", "none" or like "pair,dust"."""
    _check_size(n, seed)
    named = parts_named(parts)
    settings = {"n": n, "seed": seed, "deep": parts}
    run = digest(settings, code_digest(catalogue_rows.__name__))
    with results_folder(out, SIMULATE, run, [], overwrite) as folder:
        if overwrite or not _is_done(folder):
            jobs = [(seed, number, named) for number in range(n)]
            _write_catalogue(
                folder, catalogue_rows.write_deep_lens, jobs, settings, workers, scheduler
            )
    return out / "catalogue.csv"
