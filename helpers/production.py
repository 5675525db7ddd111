"""Runs that make things: a catalogue of simulated lenses, and a trained network."""

import json
import os
from datetime import timedelta
from pathlib import Path

import pandas as pd
import torch
from torch import distributed

from helpers.bnn.config import Training
from helpers.bnn.training import fit_network
from helpers.files import InputError, source_digest, write_text
from helpers.observations import mocks
from helpers.simulation.datasets import SHARD, Simulation, observe, shard_folder, write_shard
from helpers.simulation.drizzle import observe_drizzled
from helpers.simulation.prior import draw_lenses
from helpers.simulation.render import render
from helpers.workers import run_jobs

_CHUNK = 250  # lenses of a catalogue that one job writes


def _write_chunk(lenses: pd.DataFrame, simulation: Simulation, out: Path, drizzled: bool) -> list:
    instrument, psfs = simulation.instrument, None
    if drizzled:
        sample, psfs = observe_drizzled(lenses, instrument)
    else:
        sample = observe(lenses, render(lenses, instrument), instrument)
    shared = None if drizzled or instrument.varied else "psf.fits"
    observations = mocks.as_observations(sample, simulation, psfs)
    return [mocks.write_observation(observation, out, shared) for observation in observations]


def simulate_catalogue(
    n: int,
    out: str | os.PathLike,
    simulation: Simulation | None = None,
    *,
    seed: int = 0,
    drizzled: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write n lenses as catalogue.csv, truth.csv and FITS files, and return the catalogue's path.

    `drizzled` makes dithered and drizzled images whose PSF files are only a guess.
    """
    out, simulation = Path(out).absolute(), simulation or Simulation()
    if n < 1 or seed < 0:
        raise InputError(f"n must be positive and seed not negative; got {n} and {seed}")
    kernel = simulation.instrument.kernels()[0]
    run = {"n": n, "seed": seed, "drizzled": drizzled, **simulation.model_dump(mode="json")}
    code = shard_folder(Path(), simulation, seed).name + source_digest("observations")[:12]
    text = json.dumps({"format_version": mocks.FORMAT_VERSION, **run, "digest": code}, indent=1)
    record, catalogue = out / "simulation.json", out / "catalogue.csv"
    same = record.is_file() and record.read_text() == text
    taken = [
        name
        for name in ("catalogue.csv", "truth.csv", "psf.fits", "images")
        if (out / name).exists()
    ]
    if out.is_file() or (taken and not same and not overwrite):
        raise InputError(f"{out}: holds other files; choose another --out, or pass --overwrite")
    if same and catalogue.exists() and not overwrite:
        return catalogue
    lenses = draw_lenses(simulation.prior, n, seed)
    starts = range(0, n, _CHUNK)
    parts = [out / "images" / f"rows{start:05d}.json" for start in starts]
    for stale in (catalogue, *parts) if overwrite or not same else ():
        stale.unlink(missing_ok=True)
    write_text(record, text)
    mocks.write_fits(out / "psf.fits", kernel, simulation.instrument.pixel_scale, "")
    left = [i for i, part in enumerate(parts) if not part.exists()]
    jobs = [(lenses[starts[i] : starts[i] + _CHUNK], simulation, out, drizzled) for i in left]
    for j, rows in run_jobs(_write_chunk, jobs, "simulating", workers, scheduler):
        write_text(parts[left[j]], json.dumps(rows))
    mocks.write_tables(out, [row for part in parts for row in json.loads(part.read_text())], lenses)
    for part in parts:
        part.unlink()
    return catalogue


def training_shards(
    config: Training, data: Path, workers: int | None = None, scheduler: str | None = None
) -> list[Path]:
    """The training set's files under `data`. Those that are missing are simulated."""
    folder = shard_folder(data.absolute(), config.simulation, config.seed)
    sizes = [min(SHARD, config.n_train - start) for start in range(0, config.n_train, SHARD)]
    paths = [folder / f"{i:05d}-{size}.h5" for i, size in enumerate(sizes)]
    jobs = [
        (path, config.simulation, size, (config.seed, i))
        for i, (path, size) in enumerate(zip(paths, sizes, strict=True))
        if not path.exists()
    ]
    for _ in run_jobs(write_shard, jobs, "simulating shards", workers, scheduler):
        pass
    return paths


def train(
    out: str | os.PathLike,
    config: Training | None = None,
    *,
    data: str | os.PathLike = "data/shards",
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> None:
    """Simulate a training set under `data`, train on it, and write the network to `out`.

    The same call resumes an interrupted run. Under torchrun the ranks share each batch.
    """
    out, config = Path(out), config or Training()
    if out.is_dir() or (out.exists() and not overwrite):
        raise InputError(f"{out}: exists; choose another --out, or pass --overwrite")
    shared = int(os.environ.get("WORLD_SIZE", 1)) > 1
    if shared:
        backend = "nccl" if torch.cuda.is_available() else "gloo"
        distributed.init_process_group(backend, timeout=timedelta(days=1))
    try:
        if shared and distributed.get_rank():
            distributed.barrier()  # rank 0 simulates
        shards = training_shards(config, Path(data), workers, scheduler)
        if shared and not distributed.get_rank():
            distributed.barrier()
        fit_network(config, shards, out)
    finally:
        if shared:
            distributed.destroy_process_group()
