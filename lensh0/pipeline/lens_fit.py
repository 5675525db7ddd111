"""The pixel fit of one lens from Python: discover a model, change it, fit it and look inside."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from helpers.files import InputError
from lensh0.analysis.by_fit import measured
from lensh0.analysis.by_light_curves import by_light_curves
from lensh0.analysis.lens_results import lens_rng
from lensh0.analysis.one_lens import with_inputs
from lensh0.analysis.outcome import Outcome
from lensh0.analysis.pixel_results import pixel_result, pixels_alone
from lensh0.cosmology.consistency import WIDE_H0_PRIOR
from lensh0.cosmology.lenses import POWER_LAW_FAMILY
from lensh0.delays.result import MAX_DELAY
from lensh0.fit.posterior.alternatives import BASELINE
from lensh0.fit.posterior.exact import log_probability
from lensh0.fit.priors import BROAD
from lensh0.fit.stages import PixelFit, discovered, fit_pixels
from lensh0.fit.user_priors import from_file, to_file
from lensh0.inputs.observation import Observation
from lensh0.model.file import Model
from lensh0.model.file_keys import nearest
from lensh0.outputs.corner_plot import draw_corner
from lensh0.outputs.panels import draw_panels
from lensh0.outputs.results import lens_table
from lensh0.run.threads import one_thread

AnyModel = Model | Mapping[str, Any] | str | os.PathLike | None
_CORNER = ("theta_E", "gamma", "e1", "e2", "gamma1", "gamma2", "ddt")


def _model(observation: Observation, model: AnyModel) -> Model:
    if not isinstance(observation, Observation):
        raise InputError(
            f"expected what lensh0.observation gives, not {type(observation).__name__}"
        )
    model = observation.model_path if model is None else model
    if isinstance(model, str | os.PathLike):
        return Model.from_yaml(Path(model))
    return model if isinstance(model, Model) else Model(dict(model or {}))


def discover(observation: Observation, model: AnyModel = None, *, multipoles: bool = True) -> Model:
    """Find a lens's quasars, companions and stars, and choose the grids of its host and PSF.

    Args:
        observation: the lens, from `lensh0.observation`.
        model: what is already known, as a Model, a mapping of its keys or the path of its file.
        multipoles: whether the mass has multipoles of order 3 and 4, unless the model says.

    Returns:
        The whole model, with values near the best ones, from which `fit_lens` goes on.
    """
    given = _model(observation, model)
    with one_thread():
        found = discovered(pixels_alone(observation), BROAD, multipoles, given)
    return found.model({BASELINE: found.lens, **found.starts}, found.solved)


@dataclass(frozen=True, eq=False, repr=False)
class LensFit:
    """The posterior of one lens. docs/formats.md describes the columns of its tables."""

    _fit: PixelFit
    outcome: Outcome  # as in `Results.outcomes`

    def __repr__(self) -> str:
        return repr(self.outcome).replace("<Outcome", "<LensFit", 1)

    @property
    def model(self) -> Model:
        """The model with its solution, from which `fit_lens` can start again, changed or not."""
        return self._fit.model

    @cached_property
    def summary(self) -> pd.Series:
        """Its row of lenses.csv, with `status`, `reason` and `notes`. H0 is for Ωm = 0.3."""
        return lens_table([self.outcome], 0.3, WIDE_H0_PRIOR).iloc[0].rename(self.outcome.name)

    @property
    def samples(self) -> pd.DataFrame:
        """Joint samples of all its models, as in samples/NAME.csv. Use the column `weight`."""
        return pd.DataFrame(self.outcome.samples)

    @property
    def systematics(self) -> pd.DataFrame:
        """Each alternative model's weight, gamma and D_dt in Mpc."""
        return pd.DataFrame(list(self.outcome.systematics))

    @property
    def companions(self) -> pd.DataFrame:
        """Each companion's position and Einstein radius, in arcsec."""
        return pd.DataFrame(list(self.outcome.companions))

    @cached_property
    def _rows(self) -> dict[str, int]:
        """Of the free parameters by name: those of the tables, and then those of the light."""
        p, posterior = self._fit.lens.parameters, self._fit.posterior
        names = dict(zip(posterior.rows.tolist(), posterior.names, strict=True))
        for block, own in p.blocks.items():
            names |= {row: f"{block} {x}" for x in own if (row := p.row(block, x)) not in names}
        return {name: row for row, name in names.items() if p.free[row]}

    @property
    def parameters(self) -> pd.Series:
        """The best values (n,) of the baseline's free nonlinear parameters, by name."""
        values, origin = self._fit.lens.parameters.values, complex(*self._fit.posterior.origin)
        rows = self._rows.items()
        return pd.Series({name: float(to_file(name, values[row], origin)) for name, row in rows})

    @property
    def covariance(self) -> pd.DataFrame:
        """That of the `parameters` (n, n), from the Hessian of `log_probability`."""
        best, rows = self.parameters, list(self._rows.values())
        scale = np.where(best.index == "R_source", best, 1)
        matrix = self._fit.optimum.covariance[np.ix_(rows, rows)] * scale * scale[:, None]
        return pd.DataFrame(matrix, best.index, best.index)

    def log_probability(self, parameters: Mapping[str, float] | pd.Series | Any) -> float:
        """The baseline's ln posterior given the pixels, up to a constant; -inf beyond a limit.

        The host's pixels and the corrections to the PSF and the light are integrated out, under
        the fit's regularisation and noise. A call takes from 10 ms to some seconds.

        Args:
            parameters: all n of `parameters` in their order, or some of them by name. Those that
                are not named keep their best values.
        """
        rows, origin = self._rows, complex(*self._fit.posterior.origin)
        if not isinstance(parameters, Mapping | pd.Series):
            if np.shape(parameters) != (len(rows),):
                raise InputError(
                    f"expected {len(rows)} parameters, not the shape {np.shape(parameters)}"
                )
            parameters = dict(zip(rows, parameters, strict=True))
        values = self._fit.lens.parameters.values.copy()
        for name, value in parameters.items():
            if name not in rows:
                raise InputError(
                    f"{name!r} is no free parameter; the nearest is {nearest(name, rows)!r}"
                )
            values[rows[str(name)]] = from_file(str(name), np.array(value, float), origin)
        with one_thread():
            density = log_probability(self._fit.lens, self._fit.posterior, values)
        return density - (values[rows["R_source"]] if "R_source" in rows else 0)

    def plot(self) -> Figure:
        """The data, model, residuals, ring, source plane and PSF of each band."""
        return draw_panels(self.outcome.panels)

    def corner(self, columns: Sequence[str] | None = None) -> Figure:
        """A corner plot of some `columns` of the samples; by default the main lens's and D_dt."""
        samples = self.samples
        return draw_corner(samples, columns or [name for name in _CORNER if name in samples])


def fit_lens(
    observation: Observation, model: AnyModel = None, *, multipoles: bool = True, seed: int = 0
) -> LensFit:
    """Fit one lens's pixels with a power law, as `lensh0 infer` does.

    Args:
        observation: the lens, from `lensh0.observation`.
        model: a Model, a mapping of its keys or the path of its file. What it leaves out is
            discovered. The fit starts from its solution, if its objects are unchanged.
        multipoles: whether the mass has multipoles of order 3 and 4, unless the model says.
        seed: of the samples. The fit itself draws no random number.

    Returns:
        The posterior, with its samples, its model and its figures.

    Raises:
        InputError: for a mistake in the model.
        LensFailure: if no lens model resembles the image, or its light curves cannot be measured.
    """
    given = _model(observation, model)
    with one_thread():
        fit = fit_pixels(pixels_alone(observation), BROAD, multipoles, given)
        pixels = pixel_result(fit)

        def analyse(lens: Observation) -> Outcome:
            outcome = measured(pixels, lens, POWER_LAW_FAMILY, False, lens_rng(lens, seed))
            return with_inputs(replace(outcome, method="fit"), lens)

        return LensFit(fit, by_light_curves(observation, analyse, MAX_DELAY, seed))
