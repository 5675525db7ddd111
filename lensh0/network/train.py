"""`lensh0 train`: simulate a training set, and train a network on it."""

import os
from datetime import timedelta
from pathlib import Path

from torch import distributed

from helpers.bnn.config import Training
from helpers.bnn.training import fit_network
from helpers.files import InputError, code_digest, digest
from helpers.settings import read_yaml
from helpers.simulation.datasets import SHARD, shard_folder, write_shard
from helpers.simulation.render import default_device
from lensh0.network import examples
from lensh0.network import survey_training as training
from lensh0.network.survey_config import TelescopeTraining
from lensh0.run.workers import run_jobs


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


def read_config(path: Path) -> Training | TelescopeTraining:
    """A YAML file's settings. The key `kind: telescopes` asks for a network for real telescopes."""
    content = read_yaml(path)
    kind = TelescopeTraining if isinstance(content, dict) and "kind" in content else Training
    return kind.checked(content, str(path))


def example_shards(
    config: TelescopeTraining, data: Path, workers: int | None = None, scheduler: str | None = None
) -> tuple[list[Path], list[Path]]:
    """The files of the training and the validation set under `data`. Missing ones are simulated."""
    key = digest(config.skies.model_dump_json(), code_digest(examples.__name__))
    folder = data.absolute() / f"{key[:12]}-{config.seed}"
    jobs = []

    def shards(first: int, n: int) -> list[Path]:
        """The files of n mocks from the number `first` on. A missing one gets a job."""
        paths = []
        for start in range(first, first + n, examples.SHARD):
            size = min(examples.SHARD, first + n - start)
            path = folder / f"{start:07d}-{size}.safetensors"
            paths.append(path)
            if not path.exists():
                jobs.append((path, config.skies, config.seed, start, size))
        return paths

    validation = shards(0, config.n_validation)
    taught = shards(len(validation) * examples.SHARD, config.n_train)
    for _ in run_jobs(training.write_examples, jobs, "simulating mocks", workers, scheduler):
        pass
    return taught, validation


def train(
    out: str | os.PathLike,
    config: Training | TelescopeTraining | str | os.PathLike | None = None,
    *,
    data: str | os.PathLike = "data/shards",
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> None:
    """Simulate a training set and train a network on it. The same call resumes a stopped run.

    Under torchrun the ranks share each batch, for a network of the paper's kind.

    Args:
        out: the network's file.
        config: its settings, or their YAML file. The default is for the paper's lenses.
        data: the folder in which the training set is kept.
        workers: local processes, by default one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        overwrite: whether to replace `out`.
    """
    if isinstance(config, str | os.PathLike):
        config = read_config(Path(config))
    config = config or Training()
    out = Path(out)
    if out.is_dir() or (out.exists() and not overwrite):
        raise InputError(f"{out}: exists; choose another --out, or pass --overwrite")
    shared = int(os.environ.get("WORLD_SIZE", 1)) > 1
    if isinstance(config, TelescopeTraining):
        if shared:
            raise InputError("the kind telescopes trains in one process; leave out torchrun")
        taught, held_out = example_shards(config, Path(data), workers, scheduler)
        training.fit_network(
            config, training.load_examples(taught), training.load_examples(held_out), out
        )
        return
    if shared:
        backend = "nccl" if default_device().type == "cuda" else "gloo"
        distributed.init_process_group(backend, timeout=timedelta(days=1))
    try:
        if shared and distributed.get_rank() > 0:
            distributed.barrier()  # rank 0 simulates
        shards = training_shards(config, Path(data), workers, scheduler)
        if shared and distributed.get_rank() == 0:
            distributed.barrier()
        fit_network(config, shards, out)
    finally:
        if shared:
            distributed.destroy_process_group()
