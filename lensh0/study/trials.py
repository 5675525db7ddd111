"""Sets of simulated lenses, and what an analysis made of them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from helpers.h0.joint import H0_PRIOR
from helpers.h0.likelihood import DdtLikelihood
from helpers.h0.metrics import recovery
from helpers.lensing.model import PARAMETERS
from helpers.simulation.datasets import Sample, Simulation, observe
from helpers.simulation.prior import draw_lenses
from helpers.simulation.render import render
from lensh0.analysis.outcome import Outcome
from lensh0.inputs.observation import Observation
from lensh0.mocks.drizzle import observe_drizzled
from lensh0.outputs.results import lens_table

SEEDS = {"test": 2021, "validation": 2022, "survey": 2023}
Lenses = Literal["test", "validation", "survey"]
Renderer = Literal["lensh0", "lenstronomy", "drizzled"]
_BLOCK = 200  # lenses drawn at a time, so that a larger set begins with a smaller one


def draw_sample(
    simulation: Simulation, lenses: Lenses, n: int, renderer: Renderer = "lensh0"
) -> tuple[Sample, np.ndarray | None]:
    """The first n lenses of a set, and the observer's PSFs where they are not the true one."""
    blocks = range(math.ceil(n / _BLOCK))
    parts = [draw_lenses(simulation.prior, _BLOCK, (SEEDS[lenses], i)) for i in blocks]
    truth = pd.concat(parts, ignore_index=True)[:n]
    camera = simulation.instrument
    if renderer == "drizzled":
        return observe_drizzled(truth, camera)
    if renderer == "lenstronomy":  # which is slow to import
        from helpers.simulation.lenstronomy_images import render_with_lenstronomy

        images = [render_with_lenstronomy(lens, camera) for _, lens in truth.iterrows()]
        return observe(truth, np.array(images, np.float32), camera), None
    return observe(truth, render(truth, camera), camera), None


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
        observations = [self.observations[i] for i in rows]
        outcomes = [self.outcomes[i] for i in rows]
        return Trial(self.simulation, sample, observations, outcomes)

    def summary(self) -> dict[str, float]:
        """`recovery` of the lenses that are ok, with the count of the others."""
        statuses = [lens.status for lens in self.outcomes]
        numbers: dict[str, float] = {
            "n": len(statuses),
            "n_flagged": statuses.count("flagged"),
            "n_failed": statuses.count("failed"),
        }
        if self.likelihoods:
            prior = self.simulation.prior
            numbers |= recovery(self.likelihoods, prior.h0, prior.omega_m)
        return numbers

    def errors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Estimate minus truth, and the uncertainty, of each parameter of the ok lenses."""
        names = list(PARAMETERS)
        ok = self.table["status"] == "ok"
        stds = self.table.reindex(columns=[f"{name}_std" for name in names]).set_axis(names, axis=1)
        return (self.table.reindex(columns=names) - self.truth[names])[ok], stds[ok]
