"""What the notebooks share: the profile, its folders, its networks and its sets of lenses."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from helpers import plots
from helpers.bnn.config import Training
from helpers.bnn.network import SHIPPED, load_network, network_path
from helpers.files import InputError, code_digest
from helpers.h0.joint import H0_PRIOR
from helpers.h0.likelihood import DdtLikelihood
from helpers.h0.metrics import recovery
from helpers.lensing.model import PARAMETERS
from helpers.mixture import Mixture
from helpers.simulation.datasets import Sample, Simulation, observe
from helpers.simulation.drizzle import observe_drizzled
from helpers.simulation.prior import draw_lenses
from helpers.simulation.render import render
from lensh0.analysis.batch import Analysis, analyse
from lensh0.inputs.observation import Observation
from lensh0.mocks.observations import as_observations
from lensh0.network.train import train
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.results import lens_table
from lensh0.study import records
from lensh0.study.parameters import check_parameters

ROOT = Path(__file__).parents[2]
PROFILES = ("figures", "smoke", "retrain", "paper")
SEEDS = {"test": 2021, "validation": 2022, "survey": 2023}
EXPOSURES = {"A1": 0.5, "A2": 1, "A3": 2}  # the paper's networks, and their orbits
PAPER_LENSES = {"multipoles": False, "prior": "network"}  # the fit's settings for them
Lenses = Literal["test", "validation", "survey"]
Renderer = Literal["lensh0", "lenstronomy", "drizzled"]
_BLOCK = 200  # lenses drawn at a time, so that a larger set begins with a smaller one


def experiment_file(name: str) -> Path:
    """That of a shipped experiment, given its name; any other name is itself a path."""
    folder = ROOT / "notebooks/experiments"
    shipped = {x.relative_to(folder).with_suffix("").as_posix(): x for x in folder.rglob("*.yaml")}
    for path in (shipped.get(name), Path(name), ROOT / name):
        if path and path.is_file():
            return path
    known = ", ".join(sorted(shipped))
    raise InputError(f"{name}: no such file, nor a shipped experiment ({known})")


def as_in_the_paper(config: Training) -> Training:
    """The same population and exposure, with the paper's network and schedule."""
    shape = config.architecture
    dropout = shape.dropout and max(shape.dropout, 0.001)  # the paper's least rate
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


@dataclass(frozen=True, eq=False)
class Trial:
    """n simulated lenses, and what an analysis that never saw the truth made of them."""

    simulation: Simulation
    sample: Sample
    observations: list[Observation]
    outcomes: list[Outcome]

    @property
    def truth(self) -> pd.DataFrame:
        """One row of `draw_lenses` for each lens."""
        return self.sample.lenses

    @cached_property
    def table(self) -> pd.DataFrame:
        """The columns of lenses.csv, with the index of `truth`."""
        table = lens_table(self.outcomes, self.simulation.prior.omega_m, H0_PRIOR)
        return table.set_axis(self.truth.index)

    @property
    def likelihoods(self) -> list[DdtLikelihood]:
        """Of the lenses that are ok."""
        return [lens.likelihood for lens in self.outcomes if lens.used and lens.likelihood]

    def select(self, keep: Any) -> "Trial":
        """The lenses at a slice, indices or a mask."""
        rows = np.arange(len(self.outcomes))[keep]
        sample = Sample(self.truth.iloc[rows], self.sample.images[rows], self.sample.noise[rows])
        observations, outcomes = ([x[i] for i in rows] for x in (self.observations, self.outcomes))
        return Trial(self.simulation, sample, observations, outcomes)

    def summary(self) -> dict[str, float]:
        """`recovery` of the lenses that are ok, with the count of the others."""
        prior, status = self.simulation.prior, [lens.status for lens in self.outcomes]
        counts = {"n": len(status), **{f"n_{s}": status.count(s) for s in ("flagged", "failed")}}
        found = recovery(self.likelihoods, prior.h0, prior.omega_m) if self.likelihoods else {}
        return counts | found

    def errors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Estimate minus truth, and the uncertainty, of each parameter of the ok lenses."""
        names, ok = list(PARAMETERS), self.table["status"] == "ok"
        stds = self.table.reindex(columns=[f"{name}_std" for name in names]).set_axis(names, axis=1)
        return (self.table.reindex(columns=names) - self.truth[names])[ok], stds[ok]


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
        scratch, self.smoke = os.environ.get("LENSH0_OUTPUT"), self.profile == "smoke"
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
        name, config = path.stem, load_network(path).config
        if self.profile == "paper":
            ours = name in ("base", "general")
            return str(path) if ours else self.train(name, as_in_the_paper(config))
        base = config.start_from and self.network(config.start_from)
        return self.train(name, config.replace(start_from=base))

    def train(self, name: str, config: Training) -> str:
        """The file of a network with these settings, which is trained unless it is there."""
        if self.smoke:
            config = config.replace(n_train=512, n_validation=64, batch_size=64, epochs=1)
        text = config.model_dump_json() + code_digest("helpers.bnn.training")
        digest = hashlib.sha256(text.encode()).hexdigest()[:8]
        path = self.data / "networks" / f"{name}-{digest}.safetensors"
        if not path.exists():
            train(path, config, data=self.data / "shards", workers=self.workers)
        return str(path)

    def sample(
        self, simulation: Simulation, lenses: Lenses, n: int, renderer: Renderer = "lensh0"
    ) -> tuple[Sample, np.ndarray | None]:
        """The first n lenses of a set, and the observer's PSFs where they are not the true one."""
        blocks = range(-(-n // _BLOCK))
        parts = [draw_lenses(simulation.prior, _BLOCK, (SEEDS[lenses], i)) for i in blocks]
        truth, camera = pd.concat(parts, ignore_index=True)[:n], simulation.instrument
        if renderer == "drizzled":
            return observe_drizzled(truth, camera)
        if renderer == "lenstronomy":  # which is slow to import
            from helpers.simulation.lenstronomy_images import render_with_lenstronomy

            images = [render_with_lenstronomy(lens, camera) for _, lens in truth.iterrows()]
            return observe(truth, np.array(images, np.float32), camera), None
        return observe(truth, render(truth, camera), camera), None

    def predict(
        self,
        network: str,
        n: int,
        simulation: Simulation | None = None,
        renderer: Renderer = "lensh0",
    ) -> tuple[pd.DataFrame, Mixture]:
        """n validation lenses, by default like the network's own, and its posteriors of them."""
        loaded, n = load_network(self.network(network)), self.size(n, smoke=40)
        sample = self.sample(simulation or loaded.config.simulation, "validation", n, renderer)[0]
        parts = [loaded.predict(image[None], seed) for seed, image in enumerate(sample.images)]
        arrays = zip(*((p.weights, p.means, p.covariances) for p in parts), strict=True)
        return sample.lenses.copy(), Mixture(*map(np.concatenate, arrays))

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
        sampler = "emcee" if self.profile == "paper" else "fast"
        analysis = Analysis.checked(
            {"method": method, "network": path, "sampler": sampler} | PAPER_LENSES, "trial"
        )
        outcomes = analyse(observations, analysis, self.data / "cache", self.workers)
        return Trial(simulation, sample, observations, outcomes)

    def save(self, item: Any, name: str) -> None:
        """Write a figure as PDF and PNG, or a table as CSV and LaTeX."""
        write = plots.save_table if isinstance(item, pd.DataFrame) else plots.save_figure
        write(item, self.figures / name)

    def record(self, section: str, numbers: dict[str, Any]) -> None:
        """Replace one section of results.json."""
        records.record(self.figures / "results.json", section, numbers)
