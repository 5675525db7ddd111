"""A lens's model as a COOLEST template (Galan et al. 2023), from its entry of models.json."""

import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from scipy.linalg import polar

from lensh0.analysis.outcome import Outcome
from lensh0.run.names import file_stem

FORMAT_VERSION = 1
_ON_SKY = "Arcsec from the centre of the lens, with x towards the west and y towards the north."
_ON_ARRAY = (
    "Arcsec from the centre of the lens, with x along the image's columns and y along its rows. "
    "The image has no celestial WCS, so coordinates_origin is not its place on the sky."
)
_NEVER_HELD = ("the pixels", "the PSF", "the galaxies' light", "kappa_ext", "the posterior")
_SMALLEST_SIDE = 128  # pixels
_GRID_IN_RADII = 4  # the grid's least width over the ring's radius, to hold an elliptical ring


class _Frame(NamedTuple):
    """A template's coordinates. COOLEST centres its grid on their origin, so the lens lies there.

    Attributes:
        origin: (2,) the lens's centre, in arcsec from that of the image's array.
        axes: (2, 2) orthogonal; its rows are the template's x and y along those of the array.
        ra, dec: of the origin, in the ICRS.
        description: for the template's reader.
    """

    origin: np.ndarray
    axes: np.ndarray
    ra: str = "00h00m00s"
    dec: str = "+00d00m00s"
    description: str = _ON_ARRAY

    def place(self, x: Any, y: Any) -> list[Any]:
        """The template's x and y of a place, or of lists of places, in the array's frame."""
        offsets = np.transpose([x, y]) - self.origin
        return (self.axes @ offsets.T).tolist()

    def angle(self, first: float, second: float) -> float:
        """Of a spin-2 pair in the array's frame, in degrees east of north, within (-90, 90]."""
        in_array = math.atan2(second, first) / 2
        x, y = self.axes @ [math.cos(in_array), math.sin(in_array)]
        return 90 - (180 - math.degrees(math.atan2(y, x))) % 180


def _frame(lens: Outcome, model: Mapping[str, Any]) -> _Frame:
    main = model["kwargs_lens"][0]
    origin = np.array([main.get("center_x", 0.0), main.get("center_y", 0.0)])
    on_sky = lens.frame.on_sky(origin) if lens.frame else None
    if on_sky is None:
        return _Frame(origin, np.eye(2))
    position, (north, east) = on_sky
    axes, _ = polar([-east, north])  # the nearest orthogonal ones, as the model has square pixels
    ra, dec = position.to_string("hmsdms", precision=5).split()
    return _Frame(origin, axes, ra, dec, _ON_SKY)


def _profile(kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    parameters = {name: {"point_estimate": {"value": value}} for name, value in values.items()}
    return {"type": kind, "parameters": parameters}


def _mass(name: str, kwargs: Mapping[str, float], frame: _Frame) -> dict[str, Any] | None:
    """COOLEST's profile for one of lenstronomy's; None if it has none that is the same."""
    if name in ("EPL", "PEMD", "SIE", "SIS"):  # all with theta_E on the intermediate axis
        e1, e2 = kwargs.get("e1", 0.0), kwargs.get("e2", 0.0)
        values = {"gamma": kwargs.get("gamma", 2.0), "theta_E": kwargs["theta_E"]}
        values["q"] = (1 - math.hypot(e1, e2)) / (1 + math.hypot(e1, e2))
        values["phi"] = frame.angle(e1, e2)
        x, y = frame.place(kwargs.get("center_x", 0.0), kwargs.get("center_y", 0.0))
        return _profile("PEMD", values | {"center_x": x, "center_y": y})
    if name == "SHEAR":
        shear = kwargs["gamma1"], kwargs["gamma2"]
        return _profile(
            "ExternalShear", {"gamma_ext": math.hypot(*shear), "phi_ext": frame.angle(*shear)}
        )
    if name == "CONVERGENCE":
        return _profile("ConvergenceSheet", {"kappa_s": kwargs["kappa"]})
    return None


def _offset(name: str, kwargs: Mapping[str, float], frame: _Frame) -> complex:
    """The deflection that a sheet or a shear gains when COOLEST centres it on the origin.

    It is in arcsec, along the array's x and y.
    """
    centre = complex(kwargs.get("ra_0", 0.0), kwargs.get("dec_0", 0.0)) - complex(*frame.origin)
    if name == "SHEAR":
        return complex(kwargs["gamma1"], kwargs["gamma2"]) * centre.conjugate()
    return kwargs["kappa"] * centre if name == "CONVERGENCE" else 0j


def _entity(kind: str, name: str, redshift: float | None, **models: list) -> dict[str, Any]:
    """A "Galaxy" or a "MassField", whose `models` of mass and light are empty unless given."""
    if redshift is not None and math.isnan(redshift):
        redshift = None
    entity: dict[str, Any] = {"type": kind, "name": name, "redshift": redshift, "mass_model": []}
    if kind == "Galaxy":
        entity["light_model"] = []
    return entity | models


def _side(lens: Outcome, model: Mapping[str, Any]) -> int:
    """How many of the lens's pixels span its grid: a power of 2, so that few blanks are needed."""
    radius = model["kwargs_lens"][0].get("theta_E", 0.0)
    if lens.positions is not None and len(lens.positions):  # a halo's model has no theta_E
        radius = max(radius, np.hypot(*(lens.positions - lens.positions.mean(0)).T).max())
    pixels = max(_GRID_IN_RADII * radius / lens.pixel_scale, _SMALLEST_SIDE)
    return 2 ** math.ceil(math.log2(pixels))


def _blank_name(side: int) -> str:
    return f"blank_{side}.fits"


def _blank_image(side: int) -> bytes:
    """A FITS file of zeros. COOLEST's reader needs an image, which sets its grid."""
    header = fits.Header({"LENSH0FV": FORMAT_VERSION})
    file = io.BytesIO()
    fits.writeto(file, np.zeros((side, side), np.uint8), header)
    return file.getvalue()


def _grid(side: int, pixel_scale: float) -> dict[str, Any]:
    """A square about the origin, of `side` pixels of `pixel_scale` arcsec."""
    grid: dict[str, Any] = {"fits_file": {"path": _blank_name(side)}}
    for axis in "xy":
        grid[f"num_pix_{axis}"] = side
        grid[f"field_of_view_{axis}"] = [-side * pixel_scale / 2, side * pixel_scale / 2]
    return grid


def _template(lens: Outcome, model: Mapping[str, Any], side: int) -> str:
    """The JSON of a lens's template. Its `meta` lists the parts of the `model` that it lacks."""
    z_lens, z_source = lens.redshifts or (None, None)
    names = model["lens_model_list"]
    redshifts = model.get("lens_redshift_list") or [z_lens] * len(names)
    frame = _frame(lens, model)
    entities, lacking = [], []
    offset = 0j  # of the source
    for i, (name, kwargs, z) in enumerate(zip(names, model["kwargs_lens"], redshifts, strict=True)):
        if profile := _mass(name, kwargs, frame):
            kind = "Galaxy" if profile["type"] == "PEMD" else "MassField"
            entities.append(_entity(kind, f"{name} {i}" if i else "lens", z, mass_model=[profile]))
            offset += _offset(name, kwargs, frame)
        else:
            lacking.append(name + (f" of order {kwargs['m']}" if "m" in kwargs else ""))
    if model.get("multi_plane"):
        lacking.append("the lensing between planes, since COOLEST adds all deflections in one")
    places = lens.positions.T.tolist() if lens.positions is not None else [[], []]
    x, y = frame.place(model.get("x_image", places[0]), model.get("y_image", places[1]))
    light = [_profile("LensedPS", {"ra_list": x, "dec_list": y})] if x else []
    entities.append(_entity("Galaxy", "source", z_source, light_model=light))
    meta: dict[str, Any] = {
        "name": lens.name,
        "frame": frame.description,
        "origin_in_image": frame.origin.tolist(),
        "axes_in_image": frame.axes.tolist(),
        "status": lens.status,
        "whole_mass": not lacking,
        "not_held": [*dict.fromkeys(lacking), *_NEVER_HELD],
    }
    if "source_x" in model:
        source = complex(model["source_x"], model["source_y"]) - offset
        meta["source"] = frame.place(source.real, source.imag)
    template = {
        "standard": "COOLEST",
        "format_version": FORMAT_VERSION,
        "mode": "MAP",
        "coordinates_origin": {"ra": frame.ra, "dec": frame.dec},
        "cosmology": {
            "H0": 70.0,
            "Om0": model.get("omega_m", 0.3),
            "astropy_name": "FlatLambdaCDM",
        },
        "instrument": {"pixel_size": lens.pixel_scale, "psf": {"type": None}},
        "observation": {
            "noise": {"type": None},
            "pixels": _grid(side, lens.pixel_scale),
        },
        "lensing_entities": entities,
        "likelihoods": None,
        "meta": meta,
    }
    return json.dumps(template, allow_nan=False) + "\n"


def coolest_files(lenses: Sequence[Outcome], models: Mapping[str, Any]) -> dict[str, bytes]:
    """The content of the lenses' templates and of their blank images, by the file's name.

    `models` holds the entries of models.json, by name. A template needs a model and an image.
    """
    files, sides = {}, set()
    for lens in lenses:
        if lens.name in models and lens.mean is not None and lens.pixel_scale:
            side = _side(lens, models[lens.name])
            sides.add(side)
            template = _template(lens, models[lens.name], side)
            files[f"{file_stem(lens.name)}.json"] = template.encode()
    return files | {_blank_name(side): _blank_image(side) for side in sorted(sides)}
