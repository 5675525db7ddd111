"""The objects that the catalogue and the model file list, put into a lens."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from helpers.files import InputError
from lensh0.fit.prepare.first_mass import fit_positions
from lensh0.fit.priors import RATIO
from lensh0.fit.select import companions, sources
from lensh0.fit.select.detection import Blob
from lensh0.fit.select.rough import rough_fit
from lensh0.fit.select.rough_noise import opened_variance
from lensh0.fit.solve.optimise import Optimum
from lensh0.fit.user_priors import with_settings
from lensh0.inputs.observation import Companion, Observation
from lensh0.model.deflectors import MAIN
from lensh0.model.file import Model, Setting
from lensh0.model.image_data import ImageData
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameter, position

_WINGS = 1.3  # arcsec beyond the image's edge from which a listed galaxy's light may reach in
_LISTED_ERROR = 0.3  # relative uncertainty of an Einstein radius that the catalogue gives none for
_GROUP_CENTRE = 1.0  # arcsec by which a halo may lie from its listed start, along each axis
_SAME_OBJECT = 0.1  # arcsec between two listed positions that must be one object's


def model_of(observation: Observation) -> Model:
    """The model in a lens's file, or an empty one if it has no file."""
    return Model.from_yaml(observation.model_path) if observation.model_path else Model()


def _place(model: Model, name: str) -> complex:
    """Where a companion with mass is listed, in arcsec in the file's frame."""
    x, y = (model.settings(name).get(axis, Setting()).guess for axis in "xy")
    if x is None or y is None:
        raise InputError(
            f"{model.where}: deflectors.{name}: give its position, x and y, since the catalogue "
            "lists no companion of this name"
        )
    return complex(x, y)


def _merged(model: Model, companion: Companion, origin: np.ndarray) -> Model:
    """With one companion of the catalogue. A start alone keeps the catalogue's prior on theta_E."""
    x, y = np.add(companion.position, origin).tolist()
    own: dict[str, Any] = {"x": {"start": x}, "y": {"start": y}}
    own |= {"z": companion.z} if companion.z else {}
    own |= model.section("deflectors").get(companion.label, {})
    given = model.settings(companion.label).get("theta_E", Setting())
    halo = model.kind(companion.label) == "nfw"
    if (mean := companion.theta_E) is not None and not given.prior and not halo:
        std = _LISTED_ERROR * mean if companion.theta_E_err is None else companion.theta_E_err
        own["theta_E"] = {"mean": mean, "std": std, "low": 0.0} | own.get("theta_E", {})
    return model.updated(deflectors={companion.label: own})


def with_catalogue(model: Model, observation: Observation) -> Model:
    """The model with the catalogue's companions. Where both give a key, the model's counts.

    Raises InputError if the model does not suit this lens.
    """
    massless = {*model.section("galaxies"), *model.section("stars"), *model.section("sources")}
    listed = [each for each in observation.companions if each.label not in massless]
    for each in listed:
        model = _merged(model, each, observation.origin)
    places = {name: _place(model, name) for name in model.section("deflectors") if name != MAIN}
    labels = [each.label for each in listed]
    for name, place in places.items():
        at = f"{model.where}: deflectors.{name}"
        if model.section("deflectors")[name].get("z", 0) >= observation.z_source:
            raise InputError(f"{at}.z: it must be below the source's, {observation.z_source:g}")
        for label in labels if name not in labels else ():
            if abs(places[label] - place) < _SAME_OBJECT:
                raise InputError(f"{at} lies where the catalogue has {label}; give both one name")
    for name, own in model.section("sources").items():
        if own.get("z", np.inf) <= observation.z_lens:
            at = f"{model.where}: sources.{name}.z"
            raise InputError(f"{at}: it must be above the lens's, {observation.z_lens:g}")
    for key in ("galaxies", "stars"):
        for name, own in model.section(key).items():
            if own.get("band", 1) > 1 + len(observation.bands):
                raise InputError(f"{model.where}: {key}.{name}.band: the lens has no such band")
    return model


def _beyond(imaging: ImageData, place: complex) -> float:
    """How far a place lies outside the fitted square, in arcsec; negative inside."""
    return max(abs(place.real), abs(place.imag)) - imaging.axis[-1]


def _blob(imaging: ImageData, place: complex, own: Mapping[str, Any]) -> Blob:
    """The first guess of a listed object's light, where the model gives no radius or flux."""
    beyond = max(_beyond(imaging, place), 0)
    near = np.abs(imaging.places - place) < 0.4 + 2 * beyond
    flux = max(np.abs(imaging.data[near] - np.median(imaging.data)).sum(), 1e-9)
    width = own["radius"] / 1.2 if "radius" in own else 0.2 + beyond / 3
    return Blob(place, width, own.get("flux", flux))


def _with_deflector(lens: Lens, model: Model, name: str, origin: complex) -> Lens:
    """With a companion's mass, and its light if the image shows that."""
    imaging, own = lens.bands[0].imaging, model.section("deflectors")[name]
    settings, place = model.settings(name), _place(model, name) - origin
    mass, beyond = settings.get("theta_E", Setting()), _beyond(imaging, place)
    centre, kind = f"{name} centre", model.kind(name)
    if kind == "nfw":  # a group has no light of its own, and an uncertain centre
        p = lens.parameters.add(centre, **position(place, _GROUP_CENTRE))
        lens = lens.replace(parameters=p)
    elif beyond < (_WINGS if mass.prior else 3 * imaging.scale):
        lens = companions.with_galaxy(lens, 0, name, _blob(imaging, place, own))
        light = lens.bands[0].galaxies[-1].centre
        if beyond > 0:  # its outskirts say little of where it is
            lens = lens.replace(
                parameters=lens.parameters.add(light, **position(place, 0.01, 0.02))
            )
        if not (settings["x"].fixed or settings["y"].fixed):  # else the light stays free
            centre = light
    elif not mass.prior:
        raise InputError(
            f"companion {name} lies outside the fitted field, so its light cannot give its mass; "
            f"give theta_E_{name} in the catalogue, or its theta_E in a model file"
        )
    if centre not in lens.parameters.blocks:
        lens = lens.replace(parameters=lens.parameters.add(centre, **position(place, 0.01)))
    unknown = Parameter(0, 0.01, 0)  # until its light has been fitted
    lens = companions.with_mass(
        lens, name, centre, unknown, own.get("z"), own.get("probability", 1)
    )
    if kind != "sphere":
        lens = (companions.as_halo if kind == "nfw" else companions.as_ellipsoid)(lens, name)
    if mass.prior or mass.start:
        settings["theta_E"] = mass._replace(start=mass.guess)
    if mass.start and not mass.prior:
        least = lens.parameters.blocks[f"{name} mass"]["theta_E"].low
        prior = Parameter(mass.start, 0.1 * mass.start, least)
        lens = lens.replace(parameters=lens.parameters.add(f"{name} mass", theta_E=prior))
    return with_settings(lens, name, settings, origin)


def with_listed_sources(optimum: Optimum, model: Model, cutout: Observation) -> Optimum:
    """A rough fit of the first band, which is `cutout`, with a model's further sources."""
    origin = complex(*cutout.origin)
    for name, own in model.section("sources").items():
        lens, place = optimum.lens, complex(own["x"], own["y"]) - origin
        if _beyond(lens.bands[0].imaging, place) > 0:
            raise InputError(f"{model.where}: sources.{name} lies outside the fitted field")
        prior, settings = sources.ratio_prior(lens, own.get("z")), model.settings(name)
        ratio = settings.get("ratio", Setting()).guess or (None if prior is RATIO else prior.mean)
        arcs = sources.arcs_through(optimum, 0, place, ratio)
        width = own["radius"] / 1.2 if "radius" in own else arcs.width
        arcs = arcs._replace(width=width, flux=own.get("flux", arcs.flux))
        lens = sources.with_source(lens, 0, name, arcs, prior)
        lens = with_settings(lens, name, settings, origin, model.where, jump=False)
        variance = opened_variance(lens.bands[0], optimum.renderings[0])
        optimum = rough_fit(lens.with_band(0, variance=variance), 2, 6)
    return optimum


def with_listed(lens: Lens, i: int, model: Model, cutout: Observation) -> Lens:
    """With the objects that a model lists for band i, whose pixels are `cutout`."""
    imaging, origin = lens.bands[i].imaging, complex(*cutout.origin)
    if not i and (names := [name for name in model.section("deflectors") if name != MAIN]):
        for name in names:
            lens = _with_deflector(lens, model, name, origin)
        lens = replace(lens, parameters=fit_positions(lens.mass, lens.parameters, lens.quasars()))
    for key in ("galaxies", "stars"):
        for name, own in model.section(key).items():
            if own.get("band", 1) != i + 1:
                continue
            blob = _blob(imaging, complex(own["x"], own["y"]) - origin, own)
            if _beyond(imaging, blob.place) > (_WINGS if key == "galaxies" else 5 * imaging.scale):
                raise InputError(f"{model.where}: {key}.{name} lies outside the fitted field")
            if key == "stars":
                lens = companions.with_star(lens, i, name, blob.place, blob.flux)
            else:
                lens = companions.with_galaxy(lens, i, name, blob)
    return lens
