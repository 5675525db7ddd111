"""The pixel fit of one lens in its three steps: discover a model, solve it, and sample it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from helpers.failure import LensFailure
from helpers.simulation.prior import Prior
from lensh0.fit.posterior.alternatives import BASELINE, GRIDS, alternatives
from lensh0.fit.posterior.checks import Flag, flags_of
from lensh0.fit.posterior.faint_rings import corrected
from lensh0.fit.posterior.laplace import FitPosterior, posterior_at
from lensh0.fit.posterior.variants import Variant
from lensh0.fit.prepare.find_quasars import in_arrival_order, with_quasars
from lensh0.fit.prepare.fitted_pixels import centred_imaging_of
from lensh0.fit.select.description import described
from lensh0.fit.select.listed import model_of, with_catalogue
from lensh0.fit.select.whole_model import discover
from lensh0.fit.solution import Unusable, restored, with_solution
from lensh0.fit.solve.optimise import Optimum
from lensh0.fit.solve.rounds import Solution, solve
from lensh0.fit.solve.second_family import solve_composite
from lensh0.inputs.observation import Observation
from lensh0.model.file import Model
from lensh0.model.image_data import ImageData
from lensh0.model.lens import Lens


@dataclass(frozen=True, eq=False)
class Discovery:
    """A lens that is ready to be solved."""

    lens: Lens
    cutouts: tuple[Observation, ...]  # one for each band, with the user's positions
    prior: Prior
    given: Model  # with the catalogue's companions
    notes: tuple[str, ...]
    starts: Mapping[str, Lens]  # of alternative models, from an earlier fit
    solved: bool  # whether that fit has left nothing for the hyperparameters to do

    def model(self, lenses: Mapping[str, Lens], solved: bool) -> Model:
        """The model of this lens, with the states of its BASELINE and of alternatives by name."""
        model = described(lenses[BASELINE], self.cutouts, self.given)
        return with_solution(model, lenses, self.cutouts, self.prior, solved)


@dataclass(frozen=True, eq=False)
class PixelFit:
    """The outcome of a fit, in the frame of its first cutout."""

    optimum: Optimum  # of the baseline model
    variants: tuple[Variant, ...]  # the baseline comes first
    cutouts: tuple[Observation, ...]  # one for each band
    flags: tuple[Flag, ...]  # why it should not be trusted
    notes: tuple[str, ...]
    model: Model  # of the power law, with its solution
    log_evidence: float = 0.0  # over that of the power law

    @property
    def lens(self) -> Lens:
        """The baseline's best model."""
        return self.optimum.lens

    @property
    def posterior(self) -> FitPosterior:
        """The baseline's."""
        return self.variants[0].posterior


@contextmanager
def _failing_as(reason: str) -> Iterator[None]:
    """Turn a singular matrix, which pixels that resemble no lens can cause, into a LensFailure."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise LensFailure(reason) from error


_BROKE_DOWN = "the pixel fit broke down: no lens model resembles this image"


def _stored_lenses(
    model: Model,
    imagings: Sequence[ImageData],
    cutouts: Sequence[Observation],
    prior: Prior,
    multipoles: bool,
) -> tuple[dict[str, Lens], bool, tuple[str, ...]]:
    """The lenses of a model's solution, whether they are solved, and a note if it does not suit."""
    note = "the fit did not start from the model's stored solution"
    if model.solution:
        try:
            return *restored(model, imagings, cutouts, prior, multipoles), ()
        except Unusable as cause:
            return {}, False, (f"{note}: {cause}",)
    if "solution" in model.content:
        return {}, False, (f"{note}: {model.content['solution']} is not beside it",)
    return {}, False, ()


def discovered(
    observation: Observation, prior: Prior, multipoles: bool, model: Model | None = None
) -> Discovery:
    """The first step. A `model` with a solution that still suits is restored, and not sought again.

    The default model is the observation's file, if it has one. A lens without positions gets those
    of the quasars in its image, in order of arrival.
    """
    model = with_catalogue(model or model_of(observation), observation)
    multipoles = model.content.get("multipoles", multipoles)
    # The caller has the files' doubts. Those that arise from here on become flags.
    bands = [replace(band, doubts=()) for band in (observation, *observation.bands)]
    unlabelled = len(observation.positions) == 0
    if unlabelled:
        bands[0] = with_quasars(bands[0])
    imagings, centred = zip(*map(centred_imaging_of, bands), strict=True)
    cutouts = tuple(
        replace(cutout, positions=band.positions + band.origin - cutout.origin)
        for cutout, band in zip(centred, bands, strict=True)
    )
    # Quasars that were found have no order yet, so a solution need not match theirs.
    listed = (replace(centred[0], positions=np.empty((0, 2))),) if unlabelled else centred
    starts, solved, notes = _stored_lenses(model, imagings, listed, prior, multipoles)
    lens = starts.pop(BASELINE, None)
    if lens is None:
        with _failing_as(_BROKE_DOWN):
            lens = discover(imagings, centred, prior, multipoles, model)
            if unlabelled:
                lens = in_arrival_order(lens)
    if unlabelled:
        cutouts = (replace(cutouts[0], positions=np.c_[lens.quasars().real, lens.quasars().imag]),)
    return Discovery(lens, cutouts, prior, model, notes, starts, solved)


def _further_parts(lens: Lens) -> list[str]:
    """Notes on those of a model's parts that most lenses lack."""
    notes = [f"the model has a further lensed source, {name}" for name in lens.mass.sources]
    if lens.bands[0].dust:
        notes.append("the model has a lane of dust")
    return notes


def _sampled(solution: Solution, discovery: Discovery, model: Model | None = None) -> PixelFit:
    """The third step: the posteriors of a solved model and of its alternatives.

    A composite passes the `model` of its power law.
    """
    prior, origin = discovery.prior, discovery.cutouts[0].origin
    optimum = solution.optimum
    posterior, note = corrected(optimum, posterior_at(optimum, prior, origin))
    notes = list(discovery.notes)
    if note:
        notes.append(note)
    notes += _further_parts(optimum.lens)
    variants = [Variant(BASELINE, 1.0, posterior)]
    lenses = {BASELINE: optimum.lens}
    if discovery.given.content.get("alternatives", True):
        starts = {} if model else discovery.starts
        for name, weight, other, last_move in alternatives(solution, starts, discovery.solved):
            variants.append(Variant(name, weight, posterior_at(other, prior, origin)))
            if name in GRIDS:
                lenses[name] = other.lens
            if last_move > 1:
                notes.append(f"the alternative model {name!r} did not converge")
    model = model or discovery.model(lenses, solved=True)
    flags = flags_of(optimum, discovery.cutouts, solution.last_move)
    return PixelFit(optimum, tuple(variants), discovery.cutouts, flags, tuple(notes), model)


def fit_pixels(
    observation: Observation, prior: Prior, multipoles: bool, model: Model | None = None
) -> PixelFit:
    """Fit all the bands of a lens, under the `prior` of a population or `priors.BROAD`.

    Without `multipoles` the lens is a perfect ellipsoid, on which its light is centred and whose
    images the quasars mark exactly, unless the pixels show otherwise. No step is random.
    """
    discovery = discovered(observation, prior, multipoles, model)
    with _failing_as(_BROKE_DOWN):
        solution = solve(discovery.lens, adapting=0) if discovery.solved else solve(discovery.lens)
        return _sampled(solution, discovery)


def fit_composite(observation: Observation, prior: Prior, model: Model) -> PixelFit:
    """The fit of stars in a halo, from the `model` that the fit of a power law gave."""
    discovery = discovered(observation, prior, True, model)
    with _failing_as("the fit of stars in a halo broke down"):
        solution, gain = solve_composite(discovery.lens)
        return replace(_sampled(solution, discovery, model), log_evidence=gain)
