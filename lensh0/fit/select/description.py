"""A lens written down as a model: every part, its prior, and where its fit ended."""

from typing import Any

import numpy as np

from lensh0.fit.select import companions, sources
from lensh0.fit.user_priors import addresses, to_file
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import MAIN
from lensh0.model.file import Model
from lensh0.model.file_keys import FLUX, NARROWEST, PARAMETER_RANGES
from lensh0.model.lens import Lens
from lensh0.model.light import Galaxy
from lensh0.model.mass import Halo, Multipole, PowerLaw, Sphere

_KINDS = {Sphere: "sphere", PowerLaw: "ellipsoid", Halo: "nfw"}


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _parameters(lens: Lens, name: str, kind: str, origin: complex) -> dict[str, Any]:
    """One object's parameters, each as a fixed number or as a start beside any prior."""
    p, priors, content = lens.parameters, lens.priors.get(name, {}), dict[str, Any]()
    for key, (block, own) in addresses(lens, name).items():
        if not (limits := PARAMETER_RANGES[kind].get(key)):
            continue
        start = _rounded(float(to_file(key, np.array(p.get(block, own)), origin)))
        start = float(np.clip(start, *limits))
        if key in priors and priors[key].std == 0:
            content[key] = priors[key].mean
        elif key in priors:
            content[key] = priors[key].model_dump(exclude_defaults=True) | {"start": start}
        elif name != MAIN and key == "theta_E":
            mean, std = map(_rounded, p.blocks[block][own][:2])
            mean, std = float(np.clip(mean, *limits)), max(std, NARROWEST)
            content[key] = {"mean": mean, "std": std, "low": 0.0, "start": start}
        else:
            content[key] = {"start": start}
    return content


def _light(lens: Lens, galaxy: Galaxy) -> dict[str, float]:
    radius, flux = companions.radius_of(lens, galaxy), companions.flux_of(lens, galaxy)
    return {"radius": _rounded(radius), "flux": _rounded(min(flux, FLUX.high))}


def described(lens: Lens, cutouts: tuple[Observation, ...], given: Model) -> Model:
    """The model of a power-law lens whose bands are `cutouts`, and that was fitted as `given`."""
    p, origin = lens.parameters, complex(*cutouts[0].origin)
    deflectors = {MAIN: {"kind": "power-law", **_parameters(lens, MAIN, "power-law", origin)}}
    for member in lens.mass.members[1:]:
        kind = _KINDS[type(member.parts[0])]
        own = {"kind": kind, **_parameters(lens, member.name, kind, origin)}
        own |= {"z": member.redshift} if member.redshift else {}
        own |= {"probability": member.probability} if member.probability < 1 else {}
        galaxy = companions.light_of(lens, member.name)
        deflectors[member.name] = own | (_light(lens, galaxy) if galaxy else {})
    lensed = dict[str, Any]()
    for name, block in lens.bands[0].sources.items():
        seen, z = sources.seen_at(lens, 0, name) + origin, given.section("sources").get(name, {})
        lensed[name] = {"x": _rounded(seen.real), "y": _rounded(seen.imag)}
        lensed[name] |= _parameters(lens, name, "source", origin) | _light(
            lens, Galaxy("", (block,))
        )
        lensed[name] |= {"z": z["z"]} if "z" in z else {}
    galaxies, stars = dict[str, Any](), dict[str, Any]()
    for i, (band, cutout) in enumerate(zip(lens.bands, cutouts, strict=True)):

        def place(block: str, i: int = i, cutout: Observation = cutout) -> dict[str, float]:
            x, y = map(_rounded, p[block][:2] + cutout.origin)
            return {"x": x, "y": y} | ({"band": i + 1} if i else {})

        for galaxy in band.galaxies:
            if galaxy.name not in deflectors and galaxy.name not in galaxies:
                galaxies[galaxy.name] = place(galaxy.centre) | _light(lens, galaxy)
        for name, block in band.stars.items():
            flux = np.clip(p.get(block, "flux"), 1e-9, FLUX.high)
            stars[name] = place(block) | {"flux": _rounded(flux)}
    content = {
        "search": False,
        "multipoles": any(isinstance(part, Multipole) for part in lens.mass.members[0].parts),
        "alternatives": given.content.get("alternatives", True),
        "dust": bool(lens.bands[0].dust),
    }
    for name in ("astrometry", "misalignment"):
        value = _rounded(getattr(lens, name))
        content[name] = {"start": value} if name in lens.least_tolerances else value
    content |= {"deflectors": deflectors, "sources": lensed}
    return Model(content | {"galaxies": galaxies, "stars": stars})
