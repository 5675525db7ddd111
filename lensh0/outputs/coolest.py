"""A lens's model as a COOLEST template (Galan et al. 2023), from its entry of models.json."""

import io
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from lensh0.outputs.outcome import Outcome

FORMAT_VERSION = 1
_FRAME = (
    "Arcsec from the centre of the image's array, with x along its columns and y along its rows. "
    "These stand for COOLEST's west and north, however the image is oriented."
)
_NEVER_HELD = ("the pixels", "the PSF", "the galaxies' light", "kappa_ext", "the posterior")
BLANK, _SIDE = "blank.fits", 128  # COOLEST's reader needs an image, which sets its grid


def _angle(first: float, second: float) -> float:
    """Of a spin-2 pair, in degrees anticlockwise from the y axis, within (-90, 90]."""
    return 90 - (180 - math.degrees(math.atan2(second, first)) / 2) % 180


def _profile(kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    parameters = {name: {"point_estimate": {"value": value}} for name, value in values.items()}
    return {"type": kind, "parameters": parameters}


def _mass(name: str, given: Mapping[str, float]) -> dict[str, Any] | None:
    """COOLEST's profile for one of lenstronomy's; None if it has none that is the same."""
    if name in ("EPL", "PEMD", "SIE", "SIS"):  # all with theta_E on the intermediate axis
        e1, e2 = given.get("e1", 0.0), given.get("e2", 0.0)
        values = {"gamma": given.get("gamma", 2.0), "theta_E": given["theta_E"]}
        values |= {"q": (1 - math.hypot(e1, e2)) / (1 + math.hypot(e1, e2)), "phi": _angle(e1, e2)}
        return _profile("PEMD", values | {x: given.get(x, 0.0) for x in ("center_x", "center_y")})
    if name == "SHEAR":
        shear = given["gamma1"], given["gamma2"]
        return _profile(
            "ExternalShear", {"gamma_ext": math.hypot(*shear), "phi_ext": _angle(*shear)}
        )
    return (
        _profile("ConvergenceSheet", {"kappa_s": given["kappa"]}) if name == "CONVERGENCE" else None
    )


def _offset(name: str, given: Mapping[str, float]) -> complex:
    """The deflection that a sheet or a shear gains when COOLEST centres it on the origin."""
    centre = complex(given.get("ra_0", 0.0), given.get("dec_0", 0.0))
    if name == "SHEAR":
        return complex(given["gamma1"], given["gamma2"]) * centre.conjugate()
    return given["kappa"] * centre if name == "CONVERGENCE" else 0j


def _entity(kind: str, name: str, redshift: float | None, **models: list) -> dict[str, Any]:
    known = None if redshift is None or math.isnan(redshift) else redshift
    empty: dict[str, list] = {"mass_model": []} | ({"light_model": []} if kind == "Galaxy" else {})
    return {"type": kind, "name": name, "redshift": known, **empty, **models}


def _grid(lens: Outcome, model: Mapping[str, Any]) -> dict[str, Any]:
    """A square of the lens's own pixels about its centre."""
    grid: dict[str, Any] = {"fits_file": {"path": BLANK}}
    for axis in "xy":
        centre = model["kwargs_lens"][0].get(f"center_{axis}", 0.0)
        grid[f"num_pix_{axis}"] = _SIDE
        grid[f"field_of_view_{axis}"] = [centre + x * _SIDE * lens.pixel_scale for x in (-0.5, 0.5)]
    return grid


def blank_image() -> bytes:
    """The FITS file BLANK, which lies beside the templates."""
    header, file = fits.Header({"LENSH0FV": FORMAT_VERSION}), io.BytesIO()
    fits.writeto(file, np.zeros((_SIDE, _SIDE), np.uint8), header)
    return file.getvalue()


def coolest_text(lens: Outcome, model: Mapping[str, Any]) -> str:
    """The JSON of a lens's template. Its `meta` lists the parts of the `model` that it lacks."""
    (z_lens, z_source), names = lens.redshifts or (None, None), model["lens_model_list"]
    redshifts = model.get("lens_redshift_list") or [z_lens] * len(names)
    entities, lacking, offset = [], [], 0j
    for i, (name, given, z) in enumerate(zip(names, model["kwargs_lens"], redshifts, strict=True)):
        if profile := _mass(name, given):
            kind = "Galaxy" if profile["type"] == "PEMD" else "MassField"
            entities.append(_entity(kind, f"{name} {i}" if i else "lens", z, mass_model=[profile]))
            offset += _offset(name, given)
        else:
            lacking.append(name + (f" of order {given['m']}" if "m" in given else ""))
    if model.get("multi_plane") and offset:
        lacking.append("the centre of the shear, which moves the planes behind it")
    places = lens.positions.T.tolist() if lens.positions is not None else [[], []]
    x, y = model.get("x_image", places[0]), model.get("y_image", places[1])
    light = [_profile("LensedPS", {"ra_list": x, "dec_list": y})] if x else []
    entities.append(_entity("Galaxy", "source", z_source, light_model=light))
    meta: dict[str, Any] = {"name": lens.name, "frame": _FRAME}
    meta |= {"status": lens.status, "whole_mass": not lacking}
    meta["not_held"] = [*dict.fromkeys(lacking), *_NEVER_HELD]
    if "source_x" in model:
        meta["source"] = [model["source_x"] - offset.real, model["source_y"] - offset.imag]
    template = {
        "standard": "COOLEST",
        "format_version": FORMAT_VERSION,
        "mode": "MAP",
        "coordinates_origin": {"ra": "00h00m00s", "dec": "+00d00m00s"},
        "cosmology": {
            "H0": 70.0,
            "Om0": model.get("omega_m", 0.3),
            "astropy_name": "FlatLambdaCDM",
        },
        "instrument": {"pixel_size": lens.pixel_scale, "psf": {"type": None}},
        "observation": {
            "noise": {"type": None},
            "pixels": _grid(lens, model),
        },
        "lensing_entities": entities,
        "likelihoods": None,
        "meta": meta,
    }
    return json.dumps(template, allow_nan=False) + "\n"
