"""A lens model as plain data: its parts and their priors, read from and written to YAML.

docs/model.md describes the keys. Positions are in arcsec, in the frame of the catalogue's.
"""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import yaml

from helpers.distribution import Distribution
from helpers.files import InputError, atomic, check_version, write_text
from lensh0.model.deflectors import HOST, MAIN

FORMAT_VERSION = 1
_ANY = (-math.inf, math.inf)
# The range within which each parameter can be computed.
MAIN_PARAMETERS = {
    "theta_E": (0.05, 20.0),
    "gamma": (1.2, 2.8),
    **dict.fromkeys(("e1", "e2"), (-0.55, 0.55)),
    **dict.fromkeys(("gamma1", "gamma2"), (-0.5, 0.5)),
    **dict.fromkeys(("center_x", "center_y", "source_x", "source_y"), _ANY),
    "R_source": (0.02, 3.0),
    **dict.fromkeys(("a3", "b3", "a4", "b4"), _ANY),
}
_PLACE = {"x": _ANY, "y": _ANY}
_SHAPE = {"gamma": (1.5, 2.5), "e1": MAIN_PARAMETERS["e1"], "e2": MAIN_PARAMETERS["e2"]}
# The parameters of each kind of deflector, and of a further source.
_PARAMETERS = {
    "power-law": MAIN_PARAMETERS,
    "sphere": _PLACE | {"theta_E": (0.0, 50.0)},
    "ellipsoid": _PLACE | {"theta_E": (0.01, 50.0)} | _SHAPE,
    "nfw": _PLACE | {"kappa_s": (0.0, 2.0), "r_s": (1.0, 300.0)},
    "source": {"ratio": (0.2, 3.0)},
}
_COMPANION_KINDS = ("sphere", "ellipsoid", "nfw")
_TOLERANCES = dict.fromkeys(("astrometry", "misalignment"), (0.0, 1.0))
_SWITCHES = ("search", "multipoles", "alternatives", "dust")
_SECTIONS = ("deflectors", "sources", "galaxies", "stars")
_PLAIN_NUMBERS = {
    "z": (1e-3, 20.0),
    "probability": (1e-6, 1.0),
    "radius": (1e-4, 100.0),
    "flux": (1e-30, math.inf),
}
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,19}")
_DERIVED = {"q": "e1 and e2", "phi": "e1 and e2", "shear": "gamma1 and gamma2"}
_MOST_OBJECTS = 60
_LARGEST_SOLUTION = 2**28  # bytes
_HEADER = """\
# A lensh0 lens model. Name a copy in the catalogue's column `model` to fit it again.
# A number fixes a parameter. A mapping gives its prior (mean, std, low, high) and where the fit
# starts (start); with a start alone it has the default prior. Lengths are in arcsec.
"""


class Setting(NamedTuple):
    """What a model says of one parameter. A fixed parameter's prior has no width."""

    prior: Distribution | None = None
    start: float | None = None

    @classmethod
    def of(cls, content: float | Mapping[str, Any]) -> "Setting":
        """From a number or a mapping of a checked model."""
        if not isinstance(content, Mapping):
            return cls(Distribution(mean=content, std=0), content)
        keys = {key: value for key, value in content.items() if key != "start"}
        prior = Distribution(**keys) if keys else None
        if prior and prior.std == 0:
            return cls(prior, prior.mean)
        return cls(prior, content.get("start"))

    @property
    def fixed(self) -> bool:
        """Whether the parameter is held at one value."""
        return self.prior is not None and self.prior.std == 0

    @property
    def guess(self) -> float | None:
        """The start, or else the middle of the prior."""
        if self.start is not None or self.prior is None:
            return self.start
        low, high = self.prior.bounds
        middle = (low + high) / 2 if self.prior.mean is None else self.prior.mean
        return min(max(middle, low), high)


class _Checker:
    """Checks a model's content, and names the file and the key in every error."""

    def __init__(self, where: str) -> None:
        self.where = where

    def fail(self, key: str, cause: str) -> NoReturn:
        raise InputError(f"{self.where}: {key or 'top level'}: {cause}")

    def mapping(self, key: str, content: Any, valid: Collection[str] | None) -> dict[str, Any]:
        """A mapping whose keys are all `valid`. None stands for an empty one."""
        if not isinstance(content, Mapping | None):
            self.fail(key, f"expected keys and values, not {content!r:.40}")
        for name in content or ():
            if valid is not None and name not in valid:
                cause = f"unknown key; the nearest valid one is {nearest(name, valid)!r}"
                if name in _DERIVED and "e1" in valid:
                    cause += f" ({name} follows from {_DERIVED[name]}; set those)"
                self.fail(f"{key}.{name}".lstrip("."), cause)
        return dict(content or {})

    def number(self, key: str, content: Any, limits: tuple[float, float] = _ANY) -> float:
        try:  # YAML reads 1e-3, which has no point, as text
            value = math.nan if isinstance(content, bool) else float(content)
        except (TypeError, ValueError, OverflowError):
            value = math.nan
        if not math.isfinite(value):
            self.fail(key, f"expected a number, not {content!r:.40}")
        if not limits[0] <= value <= limits[1]:
            self.fail(key, f"{value:g} lies outside the range {limits[0]:g} to {limits[1]:g}")
        return value

    def switch(self, key: str, content: Any) -> bool:
        if not isinstance(content, bool):
            self.fail(key, f"expected true or false, not {content!r:.40}")
        return content

    def setting(self, key: str, content: Any, limits: tuple[float, float]) -> Any:
        """A number, or a prior with a start."""
        if not isinstance(content, Mapping):
            return self.number(key, content, limits)
        own = self.mapping(key, content, (*Distribution.model_fields, "start"))
        for name, value in own.items():
            within = limits if name in ("mean", "start") else _ANY
            at = f"{key}.{name}"
            own[name] = self.switch(at, value) if name == "log" else self.number(at, value, within)
        if prior := {name: value for name, value in own.items() if name != "start"}:
            low, high = Distribution.checked(prior, f"{self.where}: {key}").bounds
            if max(low, limits[0]) >= min(high, limits[1]):
                self.fail(key, f"the prior leaves no range from {limits[0]:g} to {limits[1]:g}")
        return own

    def part(self, key: str, content: Any, section: str, main: bool) -> dict[str, Any]:
        """One deflector, source, galaxy or star."""
        massive, own = section == "deflectors", self.mapping(key, content, None)
        kinds = ("power-law",) if main else _COMPANION_KINDS
        kind = own.get("kind", kinds[0]) if massive else section.removesuffix("s")
        if massive and kind not in kinds:
            known = f"the nearest valid kind is {nearest(kind, kinds)!r}"
            self.fail(f"{key}.kind", f"{kind!r:.40} is not known here; {known}")
        parameters = _PARAMETERS.get(kind, {})
        for name in own.keys() - parameters.keys() if massive and not main else ():
            if other := next((each for each in kinds if name in _PARAMETERS[each]), None):
                self.fail(f"{key}.{name}", f"the kind {kind!r} lacks it; write kind: {other}")
        light = () if kind == "nfw" else ("radius", "flux", "probability")
        plain = {
            "deflectors": ("kind",) if main else ("kind", "z", *light),
            "sources": ("x", "y", "z", "radius", "flux"),
            "galaxies": ("x", "y", "band", "radius", "flux"),
            "stars": ("x", "y", "band", "flux"),
        }[section]
        own = self.mapping(key, content, (*parameters, *plain))
        for name, value in own.items():
            at = f"{key}.{name}"
            if name in parameters:
                own[name] = self.setting(at, value, parameters[name])
            elif name == "band":
                if type(value) is not int or value < 1:
                    self.fail(at, f"expected a band's number, from 1, not {value!r:.40}")
            elif name != "kind":
                own[name] = self.number(at, value, _PLAIN_NUMBERS.get(name, _ANY))
        if not massive and not {"x", "y"} <= own.keys():
            self.fail(key, "give its position, x and y")
        if "z" in own and Setting.of(own.get("ratio", {})).prior:
            self.fail(key, "give its redshift z or a prior on its ratio, and not both")
        return own

    def model(self, content: Any) -> dict[str, Any]:
        """The whole of a model, as a copy that holds only plain numbers, text and mappings."""
        if isinstance(content, Mapping) and "format_version" in content:
            check_version(self.where, "model", content["format_version"], FORMAT_VERSION)
        keys = (*_SWITCHES, *_TOLERANCES, *_SECTIONS, "solution", "format_version")
        own, names = self.mapping("", content, keys), set[str]()
        own.pop("format_version", None)
        for key, value in own.items():
            if key in _SWITCHES:
                self.switch(key, value)
            elif key in _TOLERANCES:
                if isinstance(value, Mapping):
                    self.mapping(key, value, ("start",))
                own[key] = self.setting(key, value, _TOLERANCES[key])
            elif key == "solution" and not isinstance(value, str):
                self.fail(key, f"expected a file's name, not {value!r:.40}")
            elif key in _SECTIONS:
                own[key] = parts = self.mapping(key, value, None)
                for name, part in parts.items():
                    at, main = f"{key}.{name}", (key, name) == ("deflectors", MAIN)
                    if not isinstance(name, str) or not _NAME.fullmatch(name):
                        self.fail(at, "a name is a letter and up to 19 letters, digits, _ or -")
                    if name in (*names, HOST) or (name == MAIN and not main):
                        self.fail(at, "another object has this name")
                    if not main and difflib.get_close_matches(name.lower(), [MAIN], cutoff=0.75):
                        self.fail(at, f"unknown key; the nearest valid one is {MAIN!r}")
                    names.add(name)
                    parts[name] = self.part(at, part, key, main)
        if len(names) > _MOST_OBJECTS:
            self.fail("", f"a model may have {_MOST_OBJECTS} objects, not {len(names)}")
        return own


def limits_of(kind: str) -> Mapping[str, tuple[float, float]]:
    """The range of each parameter of one kind of deflector, or of a "source"."""
    return _PARAMETERS[kind]


def nearest(name: Any, valid: Collection[str]) -> str:
    """The one of the `valid` names that is most like a mistaken one."""
    text = str(name).lower()
    return max(valid, key=lambda each: difflib.SequenceMatcher(None, text, each.lower()).ratio())


class _Loader(yaml.SafeLoader):
    """Refuses a key that is given twice, of which YAML would silently keep the last."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict:
        seen = set()
        for key, _ in node.value:
            if (text := str(key.value)) in seen:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats the key {text!r}")
            seen.add(text)
        return super().construct_mapping(node, deep)


@dataclass(frozen=True, repr=False)
class Model:
    """The parts of a lens model and their priors. It is immutable: changing it gives a copy.

    Attributes:
        content: the keys of a model file. What it leaves out is found or has its default.
        where: its file, for messages.
        solution: the state of the fit that wrote it, from which a further fit starts.
    """

    content: dict[str, Any] = field(default_factory=dict)
    where: str = field(default="the model", compare=False)
    solution: bytes | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "content", _Checker(self.where).model(self.content))

    @classmethod
    def from_yaml(cls, path: str | Path) -> "Model":
        """Read a model file, and the solution beside it if the file names one that exists."""
        try:
            content = yaml.load(Path(path).read_bytes(), _Loader)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        except (yaml.YAMLError, ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid YAML: {error}") from error
        model = cls({} if content is None else content, str(path))
        try:
            beside = Path(path).parent / model.content.get("solution", "")
            usable = beside.is_file() and beside.stat().st_size < _LARGEST_SOLUTION
            return replace(model, solution=beside.read_bytes() if usable else None)
        except (OSError, ValueError):  # the fit then starts from the file's numbers, and says so
            return model

    def to_yaml(self, solution: str = "") -> str:
        """The text of its file, which names the file of its `solution` if that is given."""
        content = {"format_version": FORMAT_VERSION, **deepcopy(self.content), "solution": solution}
        if not solution:
            del content["solution"]
        options: dict[str, Any] = {"sort_keys": False, "default_flow_style": None, "width": 100}
        return _HEADER + yaml.safe_dump(content, **options)

    def write(self, path: str | Path) -> None:
        """Write its YAML file, and any solution beside it with the suffix .npz."""
        beside = Path(path).with_suffix(".npz")
        if self.solution:
            with atomic(beside) as scratch:
                scratch.write_bytes(self.solution)
        write_text(path, self.to_yaml(beside.name if self.solution else ""))

    def updated(self, **changes: Any) -> "Model":
        """A copy with some keys changed, such as `deflectors={"main": {"gamma": 2.1}}`.

        An object keeps the keys that are not given. None removes an object or a key.
        """

        def merged(old: Any, new: Any, depth: int) -> Any:
            if not depth or not isinstance(new, Mapping) or not isinstance(old, Mapping):
                return new
            both = {**old, **{k: merged(old.get(k, {}), v, depth - 1) for k, v in new.items()}}
            return {key: value for key, value in both.items() if value is not None}

        return replace(self, content=merged(self.content, changes, 3))

    def without(self, *names: str) -> "Model":
        """A copy without some companions, sources, galaxies or stars."""
        objects = {name: key for key in _SECTIONS for name in self.section(key) if name != MAIN}
        model = self
        for name in names:
            if name not in objects:
                listed = ", ".join(objects) or "none"
                raise InputError(f"{self.where}: {name!r} is not among its objects ({listed})")
            model = model.updated(**{objects[name]: {name: None}})
        return model

    def section(self, key: str) -> dict[str, dict[str, Any]]:
        """The `deflectors`, `sources`, `galaxies` or `stars`, by name."""
        return self.content.get(key, {})

    @property
    def search(self) -> bool:
        """Whether objects that it does not list are sought in the image."""
        return self.content.get("search", True)

    @property
    def names(self) -> list[str]:
        """Of all its objects."""
        return [name for key in _SECTIONS for name in self.section(key)]

    def kind(self, name: str) -> str:
        """That of a deflector, or "source". A companion is a "sphere" unless it says."""
        if name in self.section("sources"):
            return "source"
        usual = "power-law" if name == MAIN else "sphere"
        return self.section("deflectors").get(name, {}).get("kind", usual)

    def settings(self, name: str) -> dict[str, Setting]:
        """What it says of the parameters of one deflector or source."""
        known = _PARAMETERS[self.kind(name)]
        own = (self.section("deflectors") | self.section("sources")).get(name, {})
        return {key: Setting.of(value) for key, value in own.items() if key in known}

    def __repr__(self) -> str:
        parts = [f"{key} {', '.join(self.section(key))}" for key in _SECTIONS if self.section(key)]
        parts += ["dust"] * self.content.get("dust", False)
        parts += ["other objects are sought"] * self.search
        return f"<Model: {'; '.join(parts) or 'the main lens alone'}>"
