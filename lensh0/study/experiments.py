"""An experiment is one YAML file: which networks and method meet which lenses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from helpers import plots
from helpers.bnn.config import Training
from helpers.bnn.network import load_network
from helpers.mixture import Mixture
from helpers.settings import Settings
from helpers.simulation.datasets import Sample, Simulation
from helpers.simulation.instrument import ORBIT, Instrument
from helpers.simulation.prior import Prior
from lensh0.analysis.batch import analyse
from lensh0.study.profiles import EXPOSURES, Study, experiment_file
from lensh0.study.trials import Lenses, Renderer, Trial

_IMAGES = {"doubles": 2, "quads": 4}
_COLOURS = (plots.BLUE, plots.RED, plots.GREEN, plots.ORANGE, plots.PURPLE)
_MARKERS = "osvD^"


class Experiment(Settings):
    """docs/experiments.md describes the keys."""

    description: str
    networks: tuple[str, ...] = Field(default=("A2",), min_length=1)
    training: Training | None = None  # a network of the experiment's own, in place of `networks`
    method: Literal["bnn", "fit"] = "bnn"
    lenses: Lenses = "test"
    n: PositiveInt = 200
    images: Literal["all", "doubles", "quads"] = "all"
    prior: Prior | None = None  # default: the network's own
    orbits: PositiveFloat | None = None  # default: the network's own camera
    renderer: Renderer = "lensh0"
    sweep: dict[str, tuple[float, ...]] = Field(default={}, max_length=1)  # a key of the prior

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.training and "networks" in self.model_fields_set:
            raise ValueError("give networks or training, not both")
        for key, values in self.sweep.items():
            if not values:
                raise ValueError(f"sweep: {key} has no values")
            for value in values:
                Prior.checked({key: value}, "sweep")
        return self

    def setups(self, study: Study) -> dict[str, "Setup"]:
        """One for each network and each value of the sweep, by its label. Nothing is trained."""
        if self.training:
            configs = {"own": self.training}
        else:
            configs = {name: load_network(name).config for name in self.networks}
        changes = [{key: value} for key, values in self.sweep.items() for value in values]
        setups: dict[str, Setup] = {}
        for name, config in configs.items():
            camera = config.instrument
            if self.orbits:
                camera = Instrument(exposure_time=self.orbits * ORBIT)
            for change in changes or [{}]:
                prior = (self.prior or config.prior).replace(**change)
                simulation = Simulation(prior=prior, instrument=camera)
                label = " ".join([name, *(f"{key}={value:g}" for key, value in change.items())])
                i = len(setups) % len(_COLOURS)
                style = {"color": _COLOURS[i], "marker": _MARKERS[i], "label": label}
                if not self.orbits:  # the paper's exposures look the same in every figure
                    style = plots.DEPTHS.get(label, style)
                setups[label] = Setup(study, self, name, simulation, style)
        return setups

    def trials(self, study: Study) -> Iterator[tuple[str, Trial]]:
        """A label and a trial for each of the `setups`."""
        return ((label, setup.trial) for label, setup in self.setups(study).items())


@dataclass(frozen=True, eq=False)
class Setup:
    """One network of an experiment, and the lenses that it meets."""

    study: Study
    plan: Experiment
    name: str  # of the network
    simulation: Simulation
    style: dict[str, str]  # matplotlib's color, marker and label

    @cached_property
    def file(self) -> str:
        """The network's, which is trained if it has to be."""
        training = self.plan.training
        return self.study.train("own", training) if training else self.study.network(self.name)

    @cached_property
    def trial(self) -> Trial:
        """Its analysis. Doubles or quads are the first, as many as there are of the rarer kind."""
        plan = self.plan
        trial = self.study.trial(
            self.file, plan.method, plan.lenses, plan.n, self.simulation, plan.renderer
        )
        if plan.images == "all":
            return trial
        rows = {kind: np.flatnonzero(trial.truth["n_images"] == k) for kind, k in _IMAGES.items()}
        return trial.select(rows[plan.images][: min(map(len, rows.values()))])

    def seconds_per_lens(self, method: str | None = None) -> float:
        """The time to analyse one lens, by default with its own method: the mean of a few."""
        few = self.trial.observations[: self.study.size(4, smoke=1)]
        analysis = self.study.analysis(self.file, method or self.plan.method)
        analyse(few[:1], analysis, workers=1)  # which compiles and loads
        start = perf_counter()
        analyse(few, analysis, workers=1)
        return (perf_counter() - start) / len(few) if few else np.nan

    def sample(self) -> Sample:
        """Its lenses and their images, before any analysis."""
        plan = self.plan
        return self.study.sample(self.simulation, plan.lenses, plan.n, plan.renderer)[0]

    def predict(self, n: int) -> tuple[pd.DataFrame, Mixture]:
        """n validation lenses of its population, and the network's posteriors of them."""
        return self.study.predict(self.file, n, self.simulation, self.plan.renderer)


def setups(study: Study, *paper: str) -> dict[str, Setup]:
    """Those of the study's experiment; or if it has none, of the `paper`'s that are named."""
    files = [study.experiment] if study.experiment else map(experiment_file, paper)
    return {
        label: setup
        for file in files
        for label, setup in Experiment.from_yaml(file).setups(study).items()
    }


def groups(study: Study) -> dict[str, dict[str, Setup]]:
    """The setups that the H0 notebooks compare: by method, and then the doubles and the quads."""
    if not study.experiment:
        names = {"Network": EXPOSURES, "Fit": ["fit"], "Doubles": ["B1"], "Quads": ["B2"]}
        return {group: setups(study, *files) for group, files in names.items()}
    plan = Experiment.from_yaml(study.experiment)
    plans = {"Fit" if plan.method == "fit" else "Network": plan}
    if plan.images == "all":
        for kind in _IMAGES:
            plans[kind.capitalize()] = plan.model_copy(update={"images": kind})
    return {group: experiment.setups(study) for group, experiment in plans.items()}
