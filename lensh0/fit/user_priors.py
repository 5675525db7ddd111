"""Put the priors, fixed values and starts of a model file onto a lens's parameters."""

from collections.abc import Mapping

import numpy as np

from helpers.distribution import Distribution
from helpers.files import InputError
from helpers.lensing.model import PARAMETERS
from lensh0.model.deflectors import CENTRE, MAIN, POWER_LAW, SHEAR, SOURCE, source_block
from lensh0.model.file import Model, Setting
from lensh0.model.lens import EXACT, Lens
from lensh0.model.mass import Multipole
from lensh0.model.parameters import FIXED, Parameter

_SHARES = (np.arange(200) + 0.5) / 200  # quantiles from which a prior's moments are taken


def addresses(lens: Lens, name: str) -> dict[str, tuple[str, str]]:
    """The block and name of each parameter of a deflector or a source, by its key in the file."""
    if name in lens.mass.sources:
        block = source_block(name)
        return {"ratio": (block, "ratio"), "source_x": (block, "x"), "source_y": (block, "y")}
    member = lens.mass.member(name)
    if member is None:
        return {}
    blocks = lens.parameters.blocks
    if name != MAIN:
        block = member.parts[0].block
        centre = {axis: (member.centre, axis) for axis in "xy"}
        return centre | {key: (block, key) for key in blocks[block]}
    multipoles = [part for part in member.parts if isinstance(part, Multipole)]
    return {
        **{key: (block, key) for block in (POWER_LAW, SHEAR) for key in blocks[block]},
        **{f"center_{axis}": (CENTRE, axis) for axis in "xy"},
        **{f"source_{axis}": (SOURCE, axis) for axis in "xy"},
        "R_source": (lens.bands[0].host, "ln_R"),
        **{f"{key}{part.order}": (part.block, key) for part in multipoles for key in "ab"},
    }


def column_name(deflector: str, key: str) -> str:
    """A parameter's name in the tables: `gamma` for the main lens's, `x_G1` for a companion's."""
    return key if deflector == MAIN else f"{key}_{deflector}"


def column_rows(lens: Lens) -> dict[str, int]:
    """The rows of the paper's 11 parameters, then of the other mass and sources, by name."""
    rows = {
        column_name(name, key): lens.parameters.row(*address)
        for name in (*(member.name for member in lens.mass.members), *lens.mass.sources)
        for key, address in addresses(lens, name).items()
    }
    return {name: rows[name] for name in PARAMETERS} | rows


def _axis(key: str) -> str:
    """The start of a key or a column, which is "x" or "y" only for a position on the sky."""
    return key.removeprefix("center_").partition("_")[0]


def frame_offset(key: str, origin: complex) -> float:
    """What a parameter gains from the cutout's frame to the file's. `origin` is in arcsec."""
    return {"x": origin.real, "y": origin.imag}.get(_axis(key), 0.0)


def to_file(key: str, values: np.ndarray, origin: complex) -> np.ndarray:
    """The fit's values of a parameter, as the model file and the tables give them."""
    return np.exp(values) if key == "R_source" else values + frame_offset(key, origin)


def from_file(key: str, values: np.ndarray, origin: complex) -> np.ndarray:
    """The inverse of `to_file`."""
    if key == "R_source":
        return np.log(np.maximum(values, 1e-6))
    return values - frame_offset(key, origin)


def _normal(key: str, prior: Distribution, old: Parameter, origin: complex) -> Parameter:
    """The optimiser's normal prior in place of the user's. Weights later restore its shape."""
    if prior.std == 0:
        return Parameter(float(from_file(key, np.array(prior.mean), origin)), FIXED)
    low, high = from_file(key, np.array(prior.bounds), origin).tolist()
    if _axis(key) not in ("x", "y"):  # a position's old limits were about its old start
        low, high = max(low, old.low), min(high, old.high)
    if prior.mean is not None and prior.std and not prior.log and key != "R_source":
        return Parameter(prior.mean - frame_offset(key, origin), prior.std, low, high)
    values = from_file(key, prior.quantile(_SHARES), origin)
    widening = 3 if prior.mean is None else 1  # a flat prior should not pull to its middle
    return Parameter(float(values.mean()), widening * float(values.std()), low, high)


def with_settings(
    lens: Lens,
    name: str,
    settings: Mapping[str, Setting],
    origin: complex,
    where: str = "the model",
    jump: bool = True,
) -> Lens:
    """With what the model file `where` says of one object. `origin` is the cutout's, in arcsec.

    Without `jump` only the priors change, and the optimiser moves all the parameters together.
    """
    p = lens.parameters
    priors = dict(lens.priors)
    places = addresses(lens, name)
    for key, setting in settings.items():
        if key not in places:
            if setting.prior:
                raise InputError(f"{where}: deflectors.{name}.{key}: this fit has no multipoles")
            continue
        block, parameter = places[key]
        if setting.prior:
            normal = _normal(key, setting.prior, p.blocks[block][parameter], origin)
            p = p.add(block, **{parameter: normal})
            priors[name] = {**priors.get(name, {}), key: setting.prior}
        start = setting.start
        if start is None and setting.prior:  # stay put, unless the prior excludes that
            likely = setting.prior.quantile(np.array([0.02, 0.98]))
            start = to_file(key, np.array(p.get(block, parameter)), origin).clip(*likely)
        if start is None:
            continue
        value = float(from_file(key, np.array(start), origin))
        if block == CENTRE and abs(value) > lens.bands[0].imaging.axis[-1]:
            raise InputError(f"{where}: deflectors.{name}.{key}: it lies outside the fitted field")
        if jump:
            p = p.set(block, **{parameter: value})
    return lens.replace(parameters=p, priors=priors)


def with_tolerances(lens: Lens, least: Mapping[str, float], model: Model) -> Lens:
    """With the tolerances that a model fixes. The rest start at their `least` values, in arcsec."""
    given = {name: model.content.get(name) for name in least}
    fixed = {name: max(value, EXACT) for name, value in given.items() if isinstance(value, float)}
    free = {name: value for name, value in least.items() if name not in fixed}
    return lens.replace(**fixed, **free, least_tolerances=free)
