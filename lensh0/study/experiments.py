"""An experiment is one YAML file: which networks and method meet which lenses."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from helpers.bnn.config import Training
from helpers.bnn.network import load_network
from helpers.settings import Settings
from helpers.simulation.datasets import Simulation
from helpers.simulation.instrument import ORBIT, Instrument
from helpers.simulation.prior import Prior
from lensh0.study.profiles import Lenses, Renderer, Study, Trial

_IMAGES = {"doubles": 2, "quads": 4}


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

    def trials(self, study: Study) -> Iterator[tuple[str, Trial]]:
        """A label and a trial for each network and each value of the sweep."""
        files = {name: study.network(name) for name in self.networks if not self.training}
        files = files or {"own": study.train("own", self.training or Training())}
        changes = [{key: value} for key, values in self.sweep.items() for value in values]
        for name, file in files.items():
            own = load_network(file).config
            camera = (
                Instrument(exposure_time=self.orbits * ORBIT) if self.orbits else own.instrument
            )
            for change in changes or [{}]:
                prior = (self.prior or own.prior).replace(**change)
                simulation = Simulation(prior=prior, instrument=camera)
                trial = study.trial(
                    file, self.method, self.lenses, self.n, simulation, self.renderer
                )
                label = " ".join([name, *(f"{key}={value:g}" for key, value in change.items())])
                yield label, trial if self.images == "all" else self._one_kind(trial)

    def _one_kind(self, trial: Trial) -> Trial:
        """The first doubles or quads, as many as there are of the rarer kind."""
        rows = {kind: np.flatnonzero(trial.truth["n_images"] == k) for kind, k in _IMAGES.items()}
        return trial.select(rows[self.images][: min(map(len, rows.values()))])
