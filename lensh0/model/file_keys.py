"""The keys of a model file, with the range within which each number can be computed.

docs/model.md describes them. Lengths are in arcsec, and fluxes in e-/s.
"""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    StrictBool,
    StrictInt,
    StrictStr,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import core_schema

from helpers.distribution import Distribution
from helpers.files import InputError
from helpers.settings import Settings
from lensh0.model.deflectors import HOST, MAIN

FORMAT_VERSION = 1
SECTIONS = ("deflectors", "sources", "galaxies", "stars")
NARROWEST = 1e-6  # width of a prior; the fit could not tell a narrower one from a fixed value
_WIDEST_LOG = 10.0  # scatter of a lognormal prior, whose tails would else overflow
_MOST_OBJECTS = 60
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,19}")
_DERIVED = {"q": "e1 and e2", "phi": "e1 and e2", "shear": "gamma1 and gamma2"}
_UNSET: Any = None  # the default of a key that may be left out, but not left empty
# What a key should have held, by the type of pydantic's error.
_EXPECTED = {
    "float_type": "a number",
    "float_parsing": "a number",
    "finite_number": "a number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text",
    "dict_type": "keys and values",
    "model_type": "keys and values",
}


class _MistakeAt(ValueError):
    """A mistake in one key of the mapping that is being validated."""

    def __init__(self, key: Any, cause: str) -> None:
        super().__init__(cause)
        self.key = key[:40] if isinstance(key, str) else _shown(key)


def _shown(value: Any) -> str:
    """A value of any size, in a few characters for a message."""
    if isinstance(value, int) and value.bit_length() > 64:
        return f"an integer of {math.log10(abs(value)):.0f} digits"
    if isinstance(value, str | int | float | None):
        return f"{value!r:.40}"
    return f"a {type(value).__name__}"


def nearest(name: Any, valid: Collection[str]) -> str:
    """The one of the `valid` names that is most like a mistaken one."""
    text = (name if isinstance(name, str) else _shown(name))[:100].lower()
    return max(valid, key=lambda key: difflib.SequenceMatcher(None, text, key.lower()).ratio())


@dataclass(frozen=True)
class Range:
    """Annotates a number, or a parameter with its prior, that must lie from `low` to `high`."""

    low: float
    high: float

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_after_validator_function(self._check, handler(source))

    def __str__(self) -> str:
        return f"the range {self.low:g} to {self.high:g}"

    def _check(self, value: Any) -> Any:
        if isinstance(value, Start):
            self._check_prior(value)
        elif not self.low <= value <= self.high:
            raise ValueError(f"{_shown(value)} lies outside {self}")
        return value

    def _check_prior(self, setting: "Start") -> None:
        keys = setting.model_dump(exclude_unset=True)
        for key in ("mean", "start"):
            if key in keys and not self.low <= keys[key] <= self.high:
                raise _MistakeAt(key, f"{keys[key]:g} lies outside {self}")
        keys.pop("start", None)
        if not keys:
            return
        prior = Distribution(**keys)
        if prior.std == 0:
            return
        if prior.log and prior.std and prior.std > _WIDEST_LOG:
            raise _MistakeAt("std", f"with log it may be at most {_WIDEST_LOG:g}")
        likely = prior.quantile(np.array([0.02, 0.98]))
        if not np.isfinite(likely).all() or np.ptp(likely.clip(self.low, self.high)) < NARROWEST:
            raise ValueError(
                f"the prior leaves no room within its limits and {self}; widen it beyond "
                f"{NARROWEST:g}, or write a number to fix the parameter"
            )


POSITION = Range(-36000, 36000)  # the catalogue's frame may be that of a mosaic
FLUX = Range(1e-30, 1e15)  # images are rendered in single precision
_REDSHIFT = Range(1e-3, 20)
_RADIUS = Range(1e-4, 100)
_ELLIPTICITY = Range(-0.55, 0.55)
_SHEAR = Range(-0.5, 0.5)
_SOURCE_OFFSET = Range(-20, 20)  # from the lens's centre, as far as the largest theta_E
_MULTIPOLE = Range(-5, 5)
_LIMIT = Range(-1e6, 1e6)  # a prior's limit may lie beyond its parameter's range


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {value}")
    return value


# Text is converted, since YAML reads 1e-3, which has no point, as text.
Number = Annotated[FiniteFloat, BeforeValidator(_not_a_switch)]
_NUMBER: TypeAdapter = TypeAdapter(Number)


class _Keys(Settings):
    """A mapping of the file. It may be left empty, and names the nearest key to a wrong one."""

    @model_validator(mode="before")
    @classmethod
    def _known(cls, content: Any) -> Any:
        if content is None:
            return {}
        if isinstance(content, Mapping):
            for key in content:
                if key not in cls.model_fields:
                    raise _MistakeAt(key, cls._unknown(key))
        return content

    @classmethod
    def _unknown(cls, key: Any) -> str:
        cause = f"unknown key; the nearest valid one is {nearest(key, cls.model_fields)!r}"
        if key in _DERIVED and "e1" in cls.model_fields:
            cause += f" ({key} follows from {_DERIVED[key]}; set those)"
        return cause


class Start(_Keys):
    """Where the fit of a free quantity starts."""

    start: Number = _UNSET


class _PriorKeys(_Keys):
    mean: Number = _UNSET
    std: Annotated[Number, Range(0, _LIMIT.high)] = _UNSET
    low: Annotated[Number, _LIMIT] = _UNSET
    high: Annotated[Number, _LIMIT] = _UNSET
    log: StrictBool = False


class StartAndPrior(Start, _PriorKeys):
    """The keys of a `Distribution`, and a start."""


def _number_or(keys: type[Start]) -> BeforeValidator:
    """Choose by the content's type, so that only the mistakes of the intended form are named."""

    def validate(content: Any) -> Any:
        if isinstance(content, Mapping):
            return keys.model_validate(content)
        return _NUMBER.validate_python(content)

    return BeforeValidator(validate)


Parameter = Annotated[float | StartAndPrior, _number_or(StartAndPrior)]
Tolerance = Annotated[float | Start, _number_or(Start), Range(0, 1)]
BandNumber = Annotated[StrictInt, Range(1, 1000)]


class MainLens(_Keys):
    """The main lens, and the position and size of the quasar's host."""

    kind: Literal["power-law"] = "power-law"
    theta_E: Annotated[Parameter, Range(0.05, 20)] = _UNSET
    gamma: Annotated[Parameter, Range(1.2, 2.8)] = _UNSET
    e1: Annotated[Parameter, _ELLIPTICITY] = _UNSET
    e2: Annotated[Parameter, _ELLIPTICITY] = _UNSET
    gamma1: Annotated[Parameter, _SHEAR] = _UNSET
    gamma2: Annotated[Parameter, _SHEAR] = _UNSET
    center_x: Annotated[Parameter, POSITION] = _UNSET
    center_y: Annotated[Parameter, POSITION] = _UNSET
    source_x: Annotated[Parameter, _SOURCE_OFFSET] = _UNSET
    source_y: Annotated[Parameter, _SOURCE_OFFSET] = _UNSET
    R_source: Annotated[Parameter, Range(0.02, 3)] = _UNSET
    a3: Annotated[Parameter, _MULTIPOLE] = _UNSET
    b3: Annotated[Parameter, _MULTIPOLE] = _UNSET
    a4: Annotated[Parameter, _MULTIPOLE] = _UNSET
    b4: Annotated[Parameter, _MULTIPOLE] = _UNSET


class _Companion(_Keys):
    """A deflector besides the main lens. The catalogue may give its position."""

    kind: str = "sphere"
    x: Annotated[Parameter, POSITION] = _UNSET
    y: Annotated[Parameter, POSITION] = _UNSET
    z: Annotated[Number, _REDSHIFT] = _UNSET


class Sphere(_Companion):
    """A galaxy whose mass is an isothermal sphere."""

    theta_E: Annotated[Parameter, Range(0, 50)] = _UNSET
    probability: Annotated[Number, Range(1e-6, 1)] = _UNSET
    radius: Annotated[Number, _RADIUS] = _UNSET
    flux: Annotated[Number, FLUX] = _UNSET


class Ellipsoid(Sphere):
    """A galaxy whose mass is an elliptical power law."""

    theta_E: Annotated[Parameter, Range(0.01, 50)] = _UNSET
    gamma: Annotated[Parameter, Range(1.5, 2.5)] = _UNSET
    e1: Annotated[Parameter, _ELLIPTICITY] = _UNSET
    e2: Annotated[Parameter, _ELLIPTICITY] = _UNSET


class Group(_Companion):
    """A round NFW halo, which has no light."""

    kappa_s: Annotated[Parameter, Range(0, 2)] = _UNSET
    r_s: Annotated[Parameter, Range(1, 300)] = _UNSET


_COMPANIONS: dict[str, type[_Keys]] = {"sphere": Sphere, "ellipsoid": Ellipsoid, "nfw": Group}


def _companion_of_its_kind(content: Any) -> _Keys:
    if not isinstance(content, Mapping):
        return Sphere.model_validate(content)
    kind = content.get("kind", "sphere")
    if not isinstance(kind, str) or kind not in _COMPANIONS:
        advice = f"the nearest valid kind is {nearest(kind, _COMPANIONS)!r}"
        raise _MistakeAt("kind", f"{_shown(kind)} is not known here; {advice}")
    for key in content:
        kinds_with_key = [name for name, keys in _COMPANIONS.items() if key in keys.model_fields]
        if kinds_with_key and kind not in kinds_with_key:
            raise _MistakeAt(key, f"the kind {kind!r} lacks it; write kind: {kinds_with_key[0]}")
    return _COMPANIONS[kind].model_validate(content)


Companion = Annotated[Sphere | Ellipsoid | Group, BeforeValidator(_companion_of_its_kind)]


class DeflectorsByName(Settings):
    """`main`, and any companions."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Companion] = Field(init=False)

    main: MainLens = _UNSET


class _Light(_Keys):
    """An object without mass, and where it is seen."""

    x: Annotated[Number, POSITION]
    y: Annotated[Number, POSITION]
    flux: Annotated[Number, FLUX] = _UNSET


class Star(_Light):
    """A point source."""

    band: BandNumber = 1


class Galaxy(Star):
    """A galaxy without mass."""

    radius: Annotated[Number, _RADIUS] = _UNSET


class Source(_Light):
    """A further lensed galaxy. Its position is that of any one of its images."""

    radius: Annotated[Number, _RADIUS] = _UNSET
    ratio: Annotated[Parameter, Range(0.2, 3)] = _UNSET
    z: Annotated[Number, _REDSHIFT] = _UNSET

    @model_validator(mode="after")
    def _one_distance(self) -> Self:
        if isinstance(self.ratio, Start):
            has_prior = bool(self.ratio.model_fields_set - {"start"})
        else:
            has_prior = self.ratio is not None
        if has_prior and self.z is not None:
            raise ValueError("give its redshift z or a prior on its ratio, and not both")
        return self


class _Version(Settings):
    """It is read first, since the keys of a later version would seem to be mistakes."""

    model_config = ConfigDict(extra="ignore")

    format_version: StrictInt = FORMAT_VERSION

    @field_validator("format_version")
    @classmethod
    def _readable(cls, version: int) -> int:
        if not 0 <= version <= FORMAT_VERSION:
            readable = f"this release reads format {FORMAT_VERSION}"
            raise ValueError(f"{readable}, not {_shown(version)}; upgrade lensh0")
        return version


class ModelFile(_Keys):
    """A whole file."""

    format_version: int = Field(default=FORMAT_VERSION, exclude=True)
    search: StrictBool = True
    multipoles: StrictBool = _UNSET
    alternatives: StrictBool = True
    dust: StrictBool = _UNSET
    astrometry: Tolerance = _UNSET
    misalignment: Tolerance = _UNSET
    deflectors: DeflectorsByName = DeflectorsByName()
    sources: dict[str, Source] = {}
    galaxies: dict[str, Galaxy] = {}
    stars: dict[str, Star] = {}
    solution: StrictStr = _UNSET

    @field_validator(*SECTIONS, mode="before")
    @classmethod
    def _well_named(cls, objects: Any) -> Any:
        if objects is None:
            return {}
        if isinstance(objects, Mapping):
            for name in objects:
                if not isinstance(name, str) or not _NAME.fullmatch(name):
                    raise _MistakeAt(
                        name, "a name is a letter and up to 19 letters, digits, _ or -"
                    )
                if name != MAIN and difflib.get_close_matches(name.lower(), [MAIN], cutoff=0.75):
                    raise _MistakeAt(name, f"unknown key; the nearest valid one is {MAIN!r}")
        return objects

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        taken = {MAIN, HOST}
        for section in SECTIONS:
            objects = getattr(self, section)
            names = objects.model_extra if section == "deflectors" else objects
            for name in names:
                if name in taken:
                    raise _MistakeAt(f"{section}.{name}", "another object has this name")
                taken.add(name)
        count = len(taken - {HOST})
        if count > _MOST_OBJECTS:
            raise ValueError(f"a model may have {_MOST_OBJECTS} objects, not {count}")
        return self


def _ranges(keys: type[_Keys]) -> dict[str, tuple[float, float]]:
    """The lowest and highest value of each key that is a `Parameter`."""
    return {
        name: (field.metadata[-1].low, field.metadata[-1].high)
        for name, field in keys.model_fields.items()
        if field.annotation == float | StartAndPrior
    }


_KINDS: dict[str, type[_Keys]] = {"power-law": MainLens, **_COMPANIONS, "source": Source}
# The parameters of each kind of deflector, and of a further source, with their ranges.
PARAMETER_RANGES = {kind: _ranges(keys) for kind, keys in _KINDS.items()}


def _first_mistake(error: ValidationError) -> str:
    """Its key, such as deflectors.main.gamma, and its cause."""
    mistake = error.errors()[0]
    keys = [str(key) for key in mistake["loc"]]
    raised = mistake.get("ctx", {}).get("error")
    if isinstance(raised, _MistakeAt):
        keys.append(raised.key)
    if mistake["type"] == "missing":  # only a position is ever required
        keys.pop()
        cause = "give its position, x and y"
    elif mistake["type"] in _EXPECTED:
        cause = f"expected {_EXPECTED[mistake['type']]}, not {_shown(mistake['input'])}"
    else:
        cause = str(raised or mistake["msg"])
    return f"{'.'.join(keys) or 'top level'}: {cause}"


def checked_content(content: Any, where: str) -> dict[str, Any]:
    """The keys that a model gives, as a copy that holds only plain numbers, text and mappings.

    Raises InputError, which names `where` the model came from, the key and the cause.
    """
    try:
        _Version.model_validate(content)
        return ModelFile.model_validate(content).model_dump(exclude_unset=True)
    except ValidationError as error:
        raise InputError(f"{where}: {_first_mistake(error)}") from None
