"""Sets of simulated lenses: noisy ones in memory, and noiseless HDF5 shards for training."""

from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd
import torch

from helpers import __version__
from helpers.files import InputError, atomic, check_version, code_digest, digest
from helpers.settings import Settings
from helpers.simulation.instrument import Instrument
from helpers.simulation.prior import Prior, Seed, draw_lenses
from helpers.simulation.render import render

FORMAT_VERSION = 1
SHARD = 8192  # lenses in a file


class Simulation(Settings):
    """A population and the camera that sees it."""

    prior: Prior = Prior()
    instrument: Instrument = Instrument()


class Sample(NamedTuple):
    """n lenses as observed, in e-/s, with the truth."""

    lenses: pd.DataFrame
    images: np.ndarray  # (n, size, size)
    noise: np.ndarray  # (n, size, size), 1 sigma


def observe(lenses: pd.DataFrame, noiseless: np.ndarray, instrument: Instrument) -> Sample:
    """Add noise to rendered lenses. Each lens's own seed fixes its noise."""
    images = np.empty_like(noiseless)
    for i, seed in enumerate(lenses["seed"]):
        generator = torch.Generator().manual_seed(int(seed))
        images[i] = instrument.add_noise(torch.from_numpy(noiseless[i : i + 1]), generator).numpy()
    return Sample(lenses, images, np.sqrt(instrument.variance(noiseless)))


def simulate(n: int, seed: Seed, simulation: Simulation | None = None) -> Sample:
    """Draw, render and observe mock lenses in memory.

    Args:
        n: the number of lenses.
        seed: it fixes every random number.
        simulation: the population and the camera, by default the paper's.

    Returns:
        The truth as the table `lenses`, with `images` and `noise` maps (n, side, side) in e-/s.
    """
    simulation = simulation or Simulation()
    lenses = draw_lenses(simulation.prior, n, seed)
    return observe(lenses, render(lenses, simulation.instrument), simulation.instrument)


def shard_folder(root: Path, simulation: Simulation, seed: int) -> Path:
    """Where a set's shards live. The name changes with all that the noiseless images depend on."""
    noise = {"instrument": {"exposure_time", "sky_brightness", "read_noise"}}
    kernels = simulation.instrument.kernels() if simulation.instrument.psf else None
    key = digest(simulation.model_dump_json(exclude=noise), kernels, code_digest(__name__))
    return root / f"{key[:12]}-{seed}"


def write_shard(path: Path, simulation: Simulation, n: int, seed: Seed) -> None:
    """Simulate n lenses into an HDF5 file.

    Images are float16, whose rounding stays under the 2-orbit noise up to 4,000 e-/s a pixel.
    """
    lenses = draw_lenses(simulation.prior, n, seed)
    images = torch.from_numpy(render(lenses, simulation.instrument)).clamp(max=6e4).half().numpy()
    with atomic(path) as scratch, h5py.File(scratch, "w") as file:
        file["images"] = images
        file["lenses"] = lenses.to_records(index=False)
        file.attrs.update(
            format_version=FORMAT_VERSION,
            lensh0_version=__version__,
            settings=simulation.model_dump_json(),
            seed=seed,
        )


def read_shard(path: Path, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """Rows of a shard: its lenses as a record array, and noiseless float16 images in e-/s."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            check_version(path, "dataset", file.attrs.get("format_version"), FORMAT_VERSION)
            return file["lenses"][rows], file["images"][rows]
    except (OSError, KeyError) as error:
        raise InputError(f"{path}: not a readable dataset: {error}") from error
