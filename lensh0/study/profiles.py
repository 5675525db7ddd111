"""What the notebooks share: the profile, its folders, its networks and its caches."""

import os
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from helpers import plots
from helpers.bnn.config import Training
from helpers.bnn.network import SHIPPED, load_network, network_path
from helpers.files import InputError, code_digest, digest
from helpers.mixture import Mixture
from helpers.simulation.datasets import Simulation
from lensh0.analysis.batch import Analysis, analyse
from lensh0.mocks.observations import as_observations
from lensh0.network.train import train
from lensh0.study import records
from lensh0.study.notebook_parameters import check_parameters
from lensh0.study.trials import SEEDS as SEEDS
from lensh0.study.trials import Lenses, Renderer, Trial, draw_sample

ROOT = Path(__file__).parents[2]
PROFILES = ("figures", "smoke", "retrain", "paper")
EXPOSURES = {"A1": 0.5, "A2": 1, "A3": 2}  # the paper's networks, and their orbits
PAPER_LENSES = {"multipoles": False, "prior": "network"}  # the fit's settings for them


def experiment_file(name: str) -> Path:
    """That of a shipped experiment, given its name; any other name is itself a path."""
    folder = ROOT / "notebooks/experiments"
    shipped = {
        file.relative_to(folder).with_suffix("").as_posix(): file for file in folder.rglob("*.yaml")
    }
    for path in (shipped.get(name), Path(name), ROOT / name):
        if path and path.is_file():
            return path
    known = ", ".join(sorted(shipped))
    raise InputError(f"{name}: no such file, nor a shipped experiment ({known})")


def as_in_the_paper(config: Training) -> Training:
    """The same population and exposure, with the paper's network and schedule."""
    shape = config.architecture
    dropout = max(shape.dropout, 0.001) if shape.dropout else 0.0  # the paper's least rate
    return config.replace(
        architecture=shape.replace(kind="resnet101", dropout=dropout),
        start_from=None,
        n_train=512_000,
        n_validation=512,
        epochs=50,
        batch_size=1024,
        optimiser="adam",
        learning_rate=5e-4,
        weight_decay=1e-6,
        gamma_weight=0,
        auxiliary_weight=0,
        settle=False,
        validate_every=50,
    )


def training_seconds(network: str) -> float:
    """How long a network trained, with those from which it was fine-tuned, by their histories."""
    loaded = load_network(network)
    base = loaded.config.start_from
    return loaded.history[-1]["seconds"] + (training_seconds(base) if base else 0)


class Study:
    """One profile's run of the notebooks.

    LENSH0_PROFILE overrides `profile`, and LENSH0_OUTPUT the folder for all that is written. With
    an `experiment`, figures and numbers go to a folder of its own, and the paper's are left alone.
    """

    def __init__(self, profile: str = "figures", experiment: str = "") -> None:
        check_parameters()
        self.profile = os.environ.get("LENSH0_PROFILE") or profile
        if self.profile not in PROFILES:
            raise InputError(f"the profile must be one of {PROFILES}, not {self.profile!r}")
        self.smoke = self.profile == "smoke"
        scratch = os.environ.get("LENSH0_OUTPUT")
        self.data = Path(scratch or ROOT / "data" / self.profile)
        self.figures = self.data / "figures" if scratch or self.smoke else ROOT / "figures"
        self.experiment = experiment_file(str(experiment)) if experiment else None
        if self.experiment:
            self.figures = self.data / "runs" / self.experiment.stem
        self.workers = 1 if self.smoke else None
        plots.use_style()

    def size(self, n: int, smoke: int = 10) -> int:
        """n, or at most `smoke` in the smoke profile."""
        return min(n, smoke) if self.smoke else n

    def network(self, name: str) -> str:
        """The file of a network. The retrain and paper profiles train a shipped one afresh."""
        path = network_path(name)
        if self.profile in ("figures", "smoke") or path.parent != SHIPPED:
            return str(path)
        name = path.stem
        config = load_network(path).config
        if self.profile == "paper":
            if name in ("base", "general"):  # the paper has no such network
                return str(path)
            return self.train(name, as_in_the_paper(config))
        base = self.network(config.start_from) if config.start_from else None
        return self.train(name, config.replace(start_from=base))

    def train(self, name: str, config: Training) -> str:
        """The file of a network with these settings, which is trained unless it is there."""
        if self.smoke:
            config = config.replace(n_train=512, n_validation=64, batch_size=64, epochs=1)
        key = digest(config.model_dump_json(), code_digest("helpers.bnn.training"))
        path = self.data / "networks" / f"{name}-{key[:8]}.safetensors"
        if not path.exists():
            train(path, config, data=self.data / "shards", workers=self.workers)
        return str(path)

    sample = staticmethod(draw_sample)

    def predict(
        self,
        network: str,
        n: int,
        simulation: Simulation | None = None,
        renderer: Renderer = "lensh0",
    ) -> tuple[pd.DataFrame, Mixture]:
        """n validation lenses, by default like the network's own, and its posteriors of them."""
        loaded = load_network(self.network(network))
        n = self.size(n, smoke=40)
        sample = self.sample(simulation or loaded.config.simulation, "validation", n, renderer)[0]
        parts = [loaded.predict(image[None], seed) for seed, image in enumerate(sample.images)]
        posteriors = Mixture(
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.covariances for part in parts]),
        )
        return sample.lenses.copy(), posteriors

    def trial(
        self,
        network: str = "A2",
        method: Literal["bnn", "fit"] = "bnn",
        lenses: Lenses = "test",
        n: int = 200,
        simulation: Simulation | None = None,
        renderer: Renderer = "lensh0",
    ) -> Trial:
        """Analyse a set of lenses, by default like the network's own. Finished lenses are kept."""
        path = self.network(network)
        simulation = simulation or load_network(path).config.simulation
        sample, psfs = self.sample(simulation, lenses, self.size(n), renderer)
        observations = as_observations(sample, simulation, psfs)
        analysis = self.analysis(path, method)
        outcomes = analyse(observations, analysis, self.data / "cache", self.workers)
        return Trial(simulation, sample, observations, outcomes)

    def analysis(self, network: str, method: str) -> Analysis:
        """The settings with which a `trial` analyses lenses, given the network's file."""
        sampler = "emcee" if self.profile == "paper" else "fast"
        settings = {"method": method, "network": network, "sampler": sampler}
        return Analysis.checked(settings | PAPER_LENSES, "trial")

    def save(self, item: Any, name: str) -> None:
        """Write a figure as PDF and PNG, or a table as CSV and LaTeX."""
        write = plots.save_table if isinstance(item, pd.DataFrame) else plots.save_figure
        write(item, records.folder_for(name, self.figures) / name)

    def record(self, section: str, numbers: dict[str, Any]) -> None:
        """Replace one section of results.json, in figures/ or long_runs/."""
        records.record(records.folder_for(section, self.figures) / "results.json", section, numbers)
