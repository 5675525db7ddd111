"""The state of a fit as bytes, from which a later fit of the same pixels starts.

It holds what a model file cannot show: the linear terms and their regularisation, the noise, the
masked pixels and the PSF's spikes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from helpers.files import InputError, digest
from helpers.simulation.prior import Prior
from lensh0.fit.posterior.checks import MAX_OFFSET
from lensh0.fit.prepare.bad_pixels import masked
from lensh0.fit.user_priors import with_settings
from lensh0.inputs.observation import Observation
from lensh0.model.band import Band
from lensh0.model.binned_image_data import BinnedImageData
from lensh0.model.corrections import smooth_blocks
from lensh0.model.deflectors import MAIN
from lensh0.model.file import Model, Setting
from lensh0.model.image_data import ImageData, as_complex
from lensh0.model.lens import EXACT, Lens
from lensh0.model.solution_file import SOLUTION_FILE, STORED_BLOCKS, unpack_solution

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
    names = [field.name for field in fields(instance)]
    return {name: getattr(instance, name) for name in names if name not in left_out}


def _band_state(band: Band, first: Band) -> dict[str, Any]:
    """All of a band that cannot be made again. Its PSF is left out if it is the `first` one's."""
    return {
        "fields": _fields(band, "imaging", "blocks") | {"variance": band.variance.astype("f4")},
        "blocks": [block for block, _ in band.terms(*STORED_BLOCKS)],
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


def _restored_band(state: dict[str, Any], imaging: ImageData) -> Band:
    if state["kernel"] is not None:
        imaging = masked(imaging, state["masked"] & np.isfinite(imaging.variance))
        imaging = imaging.with_kernel(state["kernel"])
        if state["binned"]:
            imaging = BinnedImageData(imaging)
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
    objects = {MAIN: {}, **model.section("deflectors"), **model.section("sources")}
    for name, keys in objects.items():
        settings = model.settings(name)
        parts[f"object {name}"] = (
            {key: value for key, value in keys.items() if key not in (*settings, "kind")},
            model.kind(name),
            [settings.get(axis, Setting()).fixed for axis in "xy"],
        )
    return parts


def _with_edited_settings(lens: Lens, name: str, old: Model, new: Model, origin: complex) -> Lens:
    """With the priors, fixed values and starts of one object that have changed since `old`."""
    before, after = old.settings(name), new.settings(name)
    for key, setting in before.items():
        if setting.prior and not after.get(key, Setting()).prior:
            raise Unusable("a prior has been removed")
    for key, setting in after.items():
        earlier = before.get(key, Setting())
        if setting != earlier:
            moved = not setting.fixed and setting.start not in (None, earlier.start)
            lens = with_settings(lens, name, {key: setting}, origin, new.where, jump=moved)
    return lens


def _edited(lens: Lens, old: Model, new: Model, origin: complex) -> Lens:
    """With all that the user has changed since `old`. `origin` is the cutout's, in arcsec."""
    if new.search or _parts(old) != _parts(new):
        raise Unusable("the model's objects have changed")
    for name in (*old.section("deflectors"), *old.section("sources")):
        lens = _with_edited_settings(lens, name, old, new, origin)
    for name in _TOLERANCES:
        value = new.content.get(name)
        if value == old.content[name]:
            continue
        if isinstance(value, float):
            free = {key: least for key, least in lens.least_tolerances.items() if key != name}
            lens = lens.replace(**{name: max(value, EXACT)}, least_tolerances=free)
        elif name not in lens.least_tolerances:
            raise Unusable("a tolerance has been set free")
    return lens


def _restored_lenses(
    states: Mapping[str, dict[str, Any]], imagings: Sequence[ImageData]
) -> dict[str, Lens]:
    """The stored lenses by name. The later ones share the masks and the PSFs of the first."""
    lenses = {}
    for name, state in states.items():
        pairs = zip(state["bands"], imagings, strict=True)
        bands = tuple(_restored_band(band_state, imaging) for band_state, imaging in pairs)
        arguments: dict[str, Any] = {**state, "bands": bands}
        lenses[name] = Lens(**arguments)
        imagings = [band.imaging for band in bands]
    return lenses


def _check_same_lens(lens: Lens, cutouts: Sequence[Observation]) -> None:
    """Raise Unusable unless a stored lens has the cutouts' redshifts and quasars."""
    stored = [lens.mass.z_lens, lens.mass.z_source]
    if not np.array_equal(stored, [cutouts[0].z_lens, cutouts[0].z_source], equal_nan=True):
        raise Unusable("it is of other redshifts")
    for i, cutout in enumerate(cutouts):
        listed, fitted = as_complex(cutout.positions), lens.quasars(i)
        if len(listed) == 0:
            continue
        if len(listed) != len(fitted) or np.abs(listed - fitted).max() > MAX_OFFSET:
            raise Unusable("its quasars lie elsewhere, or have other labels")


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
        state = unpack_solution(model.solution or b"", "its file")
        old = Model(state["model"])
        if state["digest"] != _digest(cutouts, prior) or old.content["multipoles"] != multipoles:
            raise Unusable("it is of other pixels, or of another prior")
        lenses = _restored_lenses(state["lenses"], imagings)
        baseline, *_ = lenses.values()
    except (InputError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise Unusable(str(error)) from error
    _check_same_lens(baseline, cutouts)
    origin = complex(*cutouts[0].origin)
    edited = {name: _edited(lens, old, model, origin) for name, lens in lenses.items()}
    return edited, bool(state["solved"]) and edited == lenses
