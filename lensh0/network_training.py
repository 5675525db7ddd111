"""`lensh0 train`: simulate a training set, and train a network on it."""

import os
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed

from helpers.bnn.config import Training
from helpers.bnn.training import fit_network
from helpers.files import InputError
from helpers.simulation.datasets import SHARD, shard_folder, write_shard
from lensh0.workers import run_jobs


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
