"""All that a lens's pixels say, and its file in the cache.

Delays, convergence, dispersions, cosmology and the seed enter later, so a change of theirs refits
no pixel.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from helpers.distribution import Distribution
from helpers.failure import LensFailure
from helpers.files import InputError, atomic, code_digest
from helpers.mixture import Mixture
from helpers.simulation.prior import Prior
from lensh0.fit.discover.listed import model_of
from lensh0.fit.posterior import products
from lensh0.fit.posterior.laplace import FitPosterior
from lensh0.fit.posterior.mixture import Variant
from lensh0.fit.solution import MASS_KINDS
from lensh0.fit.solve.second_family import light_profiles
from lensh0.fit.stages import PixelFit, fit_composite, fit_pixels
from lensh0.inputs.frames import FileFrame
from lensh0.inputs.observation import Observation
from lensh0.model.composite import Composite
from lensh0.model.file import Model
from lensh0.model.storage import pack, unpack
from lensh0.outputs.names import file_stem
from lensh0.outputs.outcome import Outcome, Panel
from lensh0.outputs.panels import fit_panel

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class PixelResult:
    """One lens's pixel fit under one family of mass, without its large arrays."""

    outcome: Outcome  # the panels, the model file, the doubts and the notes
    variants: tuple[Variant, ...]  # the baseline comes first; none if the fit failed
    light: np.ndarray  # (n, 5) of the lens galaxy, as `light_profiles` gives it
    log_evidence: float  # over that of the power law
    model: Model  # of the power law, with its solution


_KINDS = (*MASS_KINDS, Composite, Distribution, Prior, Mixture, FitPosterior, Variant, FileFrame)


def pixel_result(fit: PixelFit) -> PixelResult:
    """What the rest of the analysis needs of a fit."""
    cutout, lens, pulls = fit.cutouts[0], fit.lens, products.residuals(fit, 0)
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
        *(lens.name, lens.z_lens, lens.z_source, lens.image, lens.noise, lens.psf),
        *(lens.pixel_scale, lens.positions, np.full(n, np.nan), np.eye(n)),
        origin=lens.origin,
        bands=tuple(map(pixels_alone, lens.bands)),
        companions=lens.companions,
        source=lens.source,
        handedness=lens.handedness,
        frame=lens.frame,
    )


def _digest(lens: Observation, settings: str, model: Model) -> str:
    """SHA-256 of the pixels, the model, some settings, and the code that fits them."""
    digest = hashlib.sha256(f"{code_digest(__name__)} {settings} {model.content}".encode())
    digest.update(model.solution or b"")
    for band in (lens, *lens.bands):
        for name, value in vars(band).items():
            text = repr((name, getattr(value, "shape", value if name != "bands" else len(value))))
            digest.update(text.encode(errors="surrogatepass"))
            digest.update(value.tobytes() if isinstance(value, np.ndarray) else b"")
    return digest.hexdigest()


def _kept(path: Path | None, fit: Callable[[], PixelFit]) -> PixelResult:
    """The result in a file, or else that of the `fit`, which is then written there."""
    if path:
        with suppress(OSError, InputError):  # missing or damaged: fit it again
            kinds = (*_KINDS, Outcome, Panel, Model, PixelResult)
            return unpack(path.read_bytes(), kinds, FORMAT_VERSION, str(path))
    result = pixel_result(fit())
    if path:
        with atomic(path) as scratch:
            scratch.write_bytes(pack(result, FORMAT_VERSION))
    return result


def power_law_result(
    observation: Observation, prior: Prior, multipoles: bool, cache: Path | None
) -> PixelResult:
    """The fit of a power law, from the folder `cache` if it is there."""
    lens, model = pixels_alone(observation), model_of(observation)
    settings = f"power law {multipoles} {prior.model_dump_json()}"
    path = cache and cache / f"{_digest(lens, settings, model)[:32]}.npz"
    return _kept(path, lambda: fit_pixels(lens, prior, multipoles, model))


def composite_result(
    observation: Observation, first: PixelResult, cache: Path | None
) -> PixelResult:
    """The fit of stars in a halo that follows the `first`, likewise. It may hold a failure."""
    lens, prior = pixels_alone(observation), first.variants[0].posterior.prior
    path = cache and cache / f"{_digest(lens, 'composite', first.model)[:32]}.npz"
    try:
        second = _kept(path, lambda: fit_composite(lens, prior, first.model))
    except LensFailure as failure:
        return replace(first, outcome=Outcome(lens.name, "failed", str(failure)), variants=())
    return replace(
        second,
        outcome=replace(
            second.outcome,
            notes=tuple(dict.fromkeys((*first.outcome.notes, *second.outcome.notes))),
        ),
    )
