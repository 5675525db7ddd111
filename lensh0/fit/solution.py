"""The state of a fit as bytes, from which a later fit of the same pixels starts.

It holds what a model file cannot show: the linear terms and their regularisation, the noise, the
masked pixels and the PSF's spikes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from helpers.distribution import Distribution
from helpers.files import InputError, digest
from helpers.simulation.prior import Prior
from lensh0.fit.posterior.checks import MAX_OFFSET
from lensh0.fit.prepare.bad_pixels import masked
from lensh0.fit.user_priors import with_settings
from lensh0.inputs.observation import Observation
from lensh0.model.band import Band
from lensh0.model.binned_image_data import BinnedImageData
from lensh0.model.corrections import smooth_blocks
from lensh0.model.deflectors import MAIN, Deflector, Deflectors
from lensh0.model.dust import DustLane
from lensh0.model.file import Model, Setting
from lensh0.model.host import HostPixels, SourceGrid, SourceScale
from lensh0.model.image_data import ImageData, as_complex
from lensh0.model.lens import EXACT, Lens
from lensh0.model.light import Galaxy
from lensh0.model.mass import Halo, Multipole, PowerLaw, Shear, Sphere
from lensh0.model.parameters import Parameter, Parameters
from lensh0.model.psf_corrections import QuasarPixels
from lensh0.run.store import Format

_PARTS = (PowerLaw, Shear, Sphere, Halo, Multipole)
MASS_KINDS = (Parameter, Parameters, Deflector, Deflectors, *_PARTS)
_BLOCKS = (HostPixels, QuasarPixels)  # the linear terms that cannot be made again
_KINDS = (*MASS_KINDS, *_BLOCKS, Distribution, DustLane, Galaxy, SourceGrid, SourceScale)
SOLUTION_FILE = Format("solution", 1, dict, _KINDS)
_TOLERANCES = ("astrometry", "misalignment")


class Unusable(Exception):
    """Why a stored solution cannot start a fit."""


def _digest(cutouts: Sequence[Observation], prior: Prior) -> str:
    """Of all that a solution rests on, besides its model. Stored solutions hold it."""
    settings = f"{cutouts[0].source} {prior.model_dump_json()}".encode()
    arrays = [
        np.asarray(array, np.float32).tobytes()
        for cutout in cutouts
        for array in (cutout.image, cutout.noise, cutout.psf, cutout.origin, cutout.pixel_scale)
    ]
    return digest(settings, *arrays)


def _fields(instance: Any, *left_out: str) -> dict[str, Any]:
    return {x.name: getattr(instance, x.name) for x in fields(instance) if x.name not in left_out}


def _band_state(band: Band, first: Band) -> dict[str, Any]:
    """All of a band that cannot be made again. Its PSF is left out if it is the `first` one's."""
    return {
        "fields": _fields(band, "imaging", "blocks") | {"variance": band.variance.astype("f4")},
        "blocks": [block for block, _ in band.terms(*_BLOCKS)],
        "masked": np.isinf(band.imaging.variance) if band is first else None,
        "kernel": band.imaging.kernel if band is first else None,
        "binned": isinstance(band.imaging, BinnedImageData),
    }


def with_solution(
    model: Model,
    lenses: Mapping[str, Lens],
    cutouts: Sequence[Observation],
    prior: Prior,
    solved: bool,
) -> Model:
    """The `model` with the states of its `lenses`, by name, as its solution. Its own is first."""
    first = next(iter(lenses.values()))
    states = {
        name: _fields(lens) | {"bands": list(map(_band_state, lens.bands, first.bands))}
        for name, lens in lenses.items()
    }
    state = {
        "digest": _digest(cutouts, prior),
        "model": model.content,
        "lenses": states,
        "solved": solved,
    }
    return replace(model, solution=SOLUTION_FILE.pack(state))


def _band(state: dict[str, Any], imaging: ImageData) -> Band:
    if state["kernel"] is not None:
        imaging = masked(imaging, state["masked"] & np.isfinite(imaging.variance))
        imaging = imaging.with_kernel(state["kernel"])
        imaging = BinnedImageData(imaging) if state["binned"] else imaging
    band = Band(imaging=imaging, **state["fields"])
    band = replace(band, variance=band.variance.astype(float))
    smooth = smooth_blocks(band, band.basis_at)[0] if band.basis_at else []
    band = replace(band, blocks=(*smooth, *state["blocks"]))
    if sum(len(block.typical) for block in band.blocks) != len(band.prior_std):
        raise Unusable("its linear terms are not those of this version")
    return band


def _parts(model: Model) -> dict[str, Any]:
    """All of a model that decides which parts a lens has, and which priors are its own."""
    parts: dict[str, Any] = {key: model.section(key) for key in ("galaxies", "stars")}
    parts["dust"] = model.content.get("dust", False)
    massive_or_lensed = (
        {MAIN: dict[str, Any]()} | model.section("deflectors") | model.section("sources")
    )
    for name, own in massive_or_lensed.items():
        settings = model.settings(name)
        parts[f"object {name}"] = (
            {key: value for key, value in own.items() if key not in (*settings, "kind")},
            model.kind(name),
            [settings.get(axis, Setting()).fixed for axis in "xy"],
        )
    return parts


def _edited(lens: Lens, old: Model, new: Model, origin: complex) -> Lens:
    """With the priors, fixed values and starts that the user has changed since `old`."""
    if new.search or _parts(old) != _parts(new):
        raise Unusable("the model's objects have changed")
    for name in (*old.section("deflectors"), *old.section("sources")):
        before, after = old.settings(name), new.settings(name)
        if any(each.prior and not after.get(key, Setting()).prior for key, each in before.items()):
            raise Unusable("a prior has been removed")
        for key, each in after.items():
            if each != (earlier := before.get(key, Setting())):
                moved = not each.fixed and each.start not in (None, earlier.start)
                lens = with_settings(lens, name, {key: each}, origin, new.where, jump=moved)
    for name in _TOLERANCES:
        if (value := new.content.get(name)) == old.content[name]:
            continue
        if isinstance(value, float):
            free = {key: least for key, least in lens.least_tolerances.items() if key != name}
            lens = lens.replace(**{name: max(value, EXACT)}, least_tolerances=free)
        elif name not in lens.least_tolerances:
            raise Unusable("a tolerance has been set free")
    return lens


def restored(
    model: Model,
    imagings: Sequence[ImageData],
    cutouts: Sequence[Observation],
    prior: Prior,
    multipoles: bool,
) -> tuple[dict[str, Lens], bool]:
    """The lenses of a model's solution with the edits made since, and whether they are solved.

    Raises Unusable if the solution does not suit these pixels or this model.
    """
    try:
        state = SOLUTION_FILE.unpack(model.solution or b"", "its file")
        old, first = Model(state["model"]), cutouts[0]
        if state["digest"] != _digest(cutouts, prior) or old.content["multipoles"] != multipoles:
            raise Unusable("it is of other pixels, or of another prior")
        lenses = dict[str, Lens]()
        for name, own in state["lenses"].items():
            bands = tuple(_band(*each) for each in zip(own["bands"], imagings, strict=True))
            lenses[name], imagings = Lens(**own | {"bands": bands}), [x.imaging for x in bands]
        (lens, *_), solved = lenses.values(), bool(state["solved"])
    except (InputError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise Unusable(str(error)) from error
    redshifts = [lens.mass.z_lens, lens.mass.z_source], [first.z_lens, first.z_source]
    if not np.array_equal(*redshifts, equal_nan=True):
        raise Unusable("it is of other redshifts")
    for i, cutout in enumerate(cutouts):
        places, own = as_complex(cutout.positions), lens.quasars(i)
        if len(places) and (len(places) != len(own) or np.abs(places - own).max() > MAX_OFFSET):
            raise Unusable("its quasars lie elsewhere, or have other labels")
    edited = {name: _edited(x, old, model, complex(*first.origin)) for name, x in lenses.items()}
    return edited, solved and edited == lenses
