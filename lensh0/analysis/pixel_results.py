"""All that a lens's pixels say, and its file in the cache.

Delays, convergence, dispersions, cosmology and the seed enter later, so a change of theirs refits
no pixel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from helpers.distribution import Distribution
from helpers.failure import LensFailure
from helpers.files import code_digest, digest
from helpers.mixture import Mixture
from helpers.simulation.prior import Prior
from lensh0.analysis.fit_panels import fit_panel
from lensh0.analysis.outcome import Outcome, Panel
from lensh0.fit.posterior import products
from lensh0.fit.posterior.laplace import FitPosterior
from lensh0.fit.posterior.variants import Variant
from lensh0.fit.select.listed import model_of
from lensh0.fit.solve.second_family import light_profiles
from lensh0.fit.stages import PixelFit, fit_composite, fit_pixels
from lensh0.inputs.images.frames import FileFrame
from lensh0.inputs.observation import Observation
from lensh0.model.composite import Composite
from lensh0.model.file import Model
from lensh0.model.solution_file import MASS_KINDS
from lensh0.run.cache import Cache
from lensh0.run.names import file_stem
from lensh0.run.store import Format


@dataclass(frozen=True, eq=False)
class PixelResult:
    """One lens's pixel fit under one family of mass, without its large arrays."""

    outcome: Outcome  # the panels, the model file, the doubts and the notes
    variants: tuple[Variant, ...]  # the baseline comes first; none if the fit failed
    light: np.ndarray  # (n, 5) of the lens galaxy, as `light_profiles` gives it
    log_evidence: float  # over that of the power law
    model: Model  # of the power law, with its solution

    @property
    def baseline(self) -> FitPosterior:
        """The posterior of the first variant."""
        return self.variants[0].posterior


_POSTERIOR = (*MASS_KINDS, Composite, Distribution, Prior, Mixture, FitPosterior, Variant)
PIXELS_FILE = Format("pixel fit", 1, PixelResult, (*_POSTERIOR, Outcome, Panel, FileFrame, Model))


def pixel_result(fit: PixelFit) -> PixelResult:
    """What the rest of the analysis needs of a fit."""
    cutout = fit.cutouts[0]
    lens = fit.lens
    pulls = products.residuals(fit, 0)
    freedom = np.isfinite(pulls).sum() - len(lens.parameters.values)
    panel, *more = (fit_panel(fit, i) for i in range(len(fit.cutouts)))
    outcome = Outcome(
        cutout.name,
        "modelled",
        details={
            "effective_samples": 0.0,
            "chi2_reduced": float(np.nansum(pulls**2) / freedom),
            "chi2_outside_cores": products.chi2_outside_cores(fit),
            "flexible": float(bool(lens.bands[0].blocks)),
            "n_companions": float(len(lens.mass.members) - 1),
        },
        panel=panel,
        notes=fit.notes,
        more_panels=tuple(more),
        assumed=cutout.assumed,
        positions=cutout.positions + cutout.origin,
        model_file=fit.model.to_yaml(f"{file_stem(cutout.name)}.npz"),
    ).doubted(*(flag.message for flag in fit.flags))
    return PixelResult(outcome, fit.variants, light_profiles(lens), fit.log_evidence, fit.model)


def pixels_alone(lens: Observation) -> Observation:
    """An observation without all that the pixel fit must not depend on."""
    n = len(lens.delays)
    return Observation(
        name=lens.name,
        z_lens=lens.z_lens,
        z_source=lens.z_source,
        image=lens.image,
        noise=lens.noise,
        psf=lens.psf,
        pixel_scale=lens.pixel_scale,
        positions=lens.positions,
        delays=np.full(n, np.nan),
        delay_covariance=np.eye(n),
        origin=lens.origin,
        bands=tuple(map(pixels_alone, lens.bands)),
        companions=lens.companions,
        source=lens.source,
        handedness=lens.handedness,
        frame=lens.frame,
    )


def _key(lens: Observation, model: Model, *settings: object) -> str:
    """A digest of the pixels, the model, some settings, and the code that fits them."""
    return digest(lens, model.content, model.solution, settings, code_digest(__name__))


def _kept(folder: Path | None, key: str, fit: Callable[[], PixelFit]) -> PixelResult:
    """The result in a cache's folder, or else that of the `fit`, which is then kept there."""
    if folder is None:
        return pixel_result(fit())
    cache = Cache(folder, PIXELS_FILE)
    result = cache.get(key)
    if result is None:
        result = pixel_result(fit())
        cache.put(key, result)
    return result


def power_law_result(
    observation: Observation, prior: Prior, multipoles: bool, cache: Path | None
) -> PixelResult:
    """The fit of a power law, from the folder `cache` if it is there."""
    lens = pixels_alone(observation)
    model = model_of(observation)
    key = _key(lens, model, "power law", multipoles, prior.model_dump_json())
    return _kept(cache, key, lambda: fit_pixels(lens, prior, multipoles, model))


def composite_result(
    observation: Observation, first: PixelResult, cache: Path | None
) -> PixelResult:
    """The fit of stars in a halo that follows the `first`, likewise. It may hold a failure."""
    lens = pixels_alone(observation)
    prior = first.baseline.prior
    key = _key(lens, first.model, "composite")
    try:
        second = _kept(cache, key, lambda: fit_composite(lens, prior, first.model))
    except LensFailure as failure:
        return replace(first, outcome=Outcome(lens.name, "failed", str(failure)), variants=())
    notes = tuple(dict.fromkeys((*first.outcome.notes, *second.outcome.notes)))
    return replace(second, outcome=replace(second.outcome, notes=notes))
