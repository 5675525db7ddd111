"""`lensh0 simulate`: a catalogue of simulated lenses, with FITS files and the truth."""

import json
import logging
import os
from pathlib import Path

import numpy as np

from helpers.files import InputError, code_digest, write_text
from helpers.simulation.datasets import Simulation, shard_folder
from lensh0.analysis.workers import run_jobs
from lensh0.mocks import catalogue_curves, catalogue_rows
from lensh0.mocks import observations as mocks
from lensh0.mocks.galaxies import Galaxies
from lensh0.mocks.light_curves import Monitoring
from lensh0.outputs.folder import set_aside, sole_writer
from lensh0.outputs.manifest import COPYING

log = logging.getLogger(__name__)
MAX_LENSES = 1_000_000  # whose FITS files fill some 70 GB
_CHUNK = 250  # lenses of a catalogue that one job writes


def simulate_catalogue(
    n: int,
    out: str | os.PathLike,
    simulation: Simulation | str | os.PathLike | None = None,
    *,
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
    if isinstance(simulation, str | os.PathLike):
        simulation = Simulation.from_yaml(Path(simulation))
    if isinstance(galaxies, str | os.PathLike):
        galaxies = Galaxies.from_yaml(Path(galaxies))
    if isinstance(light_curves, str | os.PathLike):
        light_curves = Monitoring.from_yaml(Path(light_curves))
    monitoring = Monitoring() if light_curves is True else light_curves or None
    out, simulation = Path(out).absolute(), simulation or Simulation()
    if n < 1 or seed < 0:
        raise InputError(f"n must be positive and seed not negative; got {n} and {seed}")
    if n > MAX_LENSES:
        raise InputError(f"n is {n:,}, over the limit of {MAX_LENSES:,}; use several seeds")
    if drizzled and galaxies and galaxies.mass == "composite":
        raise InputError("composite galaxies cannot be drizzled; leave out --drizzled")
    kernel, psf = simulation.instrument.kernels()[0], simulation.instrument.psf
    if psf and psf.is_file() and (out / "psf.fits").exists() and psf.samefile(out / "psf.fits"):
        raise InputError(f"{psf}: the results would replace this input; choose another --out")
    with sole_writer(out):
        settings = simulation, galaxies, monitoring
        return _simulate(n, out, *settings, kernel, seed, drizzled, workers, scheduler, overwrite)


def _users_files(out: Path, curves: bool) -> list[Path]:
    """The files in a simulation's way that no simulation wrote, or that were edited since.

    A run dates simulation.json last, so a later table has been edited. With `curves`, the
    simulation writes light curves too.
    """
    record, paths = out / "simulation.json", [out / "catalogue.csv", out / "truth.csv"]
    if not record.is_file():
        paths += [out / "psf.fits", *out.glob("images/lens[0-9]*_*.fits")]
    paths += out.glob("curves/lens[0-9]*.csv") if curves else ()
    written = record.stat().st_mtime + COPYING if record.is_file() else -np.inf
    return [path for path in paths if path.is_file() and path.stat().st_mtime > written]


def _simulate(
    n: int,
    out: Path,
    simulation: Simulation,
    galaxies: Galaxies | None,
    monitoring: Monitoring | None,
    kernel: np.ndarray,
    seed: int,
    drizzled: bool,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
) -> Path:
    run = {"n": n, "seed": seed, "drizzled": drizzled, **simulation.model_dump(mode="json")}
    run |= {"galaxies": galaxies.model_dump(mode="json")} if galaxies else {}
    code = shard_folder(Path(), simulation, seed).name + code_digest(catalogue_rows.__name__)[:12]
    if monitoring:
        run["light_curves"] = monitoring.model_dump(mode="json")
        code += code_digest(catalogue_curves.__name__)[:12]
    text = json.dumps({"format_version": mocks.FORMAT_VERSION, **run, "digest": code}, indent=1)
    record, catalogue = out / "simulation.json", out / "catalogue.csv"
    same = record.is_file() and record.read_text() == text
    taken = [
        name
        for name in ("catalogue.csv", "truth.csv", "psf.fits", "images")
        if (out / name).exists()
    ]
    if taken and not same and not overwrite:
        raise InputError(f"{out}: holds other files; choose another --out, or pass --overwrite")
    if same and catalogue.exists() and not overwrite:
        return catalogue
    lenses = catalogue_rows.draw_truth(n, seed, simulation, galaxies)
    for path in _users_files(out, bool(monitoring)):
        log.warning("%s was not as a run had written it, and is now %s", path, set_aside(path).name)
    starts = range(0, n, _CHUNK)
    parts = [out / "images" / f"rows{start:05d}.json" for start in starts]
    for stale in (catalogue, *parts) if overwrite or not same else ():
        stale.unlink(missing_ok=True)
    write_text(record, text)
    mocks.write_fits(out / "psf.fits", kernel, simulation.instrument.pixel_scale, "")
    left = [i for i, part in enumerate(parts) if not part.exists()]
    settings = simulation, out, drizzled, monitoring
    jobs = [(lenses[starts[i] : starts[i] + _CHUNK], *settings) for i in left]
    for j, rows in run_jobs(catalogue_curves.write_lenses, jobs, "simulating", workers, scheduler):
        write_text(parts[left[j]], json.dumps(rows))
    rows = [row for part in parts for row in json.loads(part.read_text())]
    mocks.write_tables(out, catalogue_rows.with_dispersions(rows, lenses, galaxies), lenses)
    for part in parts:
        part.unlink()
    os.utime(record)
    return catalogue
