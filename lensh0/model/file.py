"""A lens model as plain data: its parts and their priors, read from and written to YAML.

`file_keys` checks the keys. Positions are in arcsec, in the frame of the catalogue's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from helpers.distribution import Distribution
from helpers.files import InputError, atomic, write_text
from helpers.settings import read_yaml
from lensh0.model.deflectors import MAIN
from lensh0.model.file_keys import (
    FORMAT_VERSION,
    PARAMETER_RANGES,
    SECTIONS,
    checked_content,
)
from lensh0.model.solution_file import read_solution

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


def _merged(old: Any, new: Any, depth: int) -> Any:
    """`new` laid over `old`, through `depth` levels of mappings. None removes a key."""
    if depth == 0 or not isinstance(new, Mapping) or not isinstance(old, Mapping):
        return new
    both = dict(old)
    for key, value in new.items():
        both[key] = _merged(old.get(key, {}), value, depth - 1)
    return {key: value for key, value in both.items() if value is not None}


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
        object.__setattr__(self, "content", checked_content(self.content, self.where))

    @classmethod
    def from_yaml(cls, path: str | Path) -> "Model":
        """Read a model file, and the solution beside it if the file names one that exists.

        Raises InputError for a mistake in the file, and for a damaged solution.
        """
        model = cls(read_yaml(path), str(path))
        if "solution" not in model.content:
            return model
        return replace(model, solution=read_solution(Path(path).parent / model.content["solution"]))

    def to_yaml(self, solution: str = "") -> str:
        """The text of its file, which names the file of its `solution` if that is given."""
        content = {"format_version": FORMAT_VERSION, **self.content, "solution": solution}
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

        return replace(self, content=_merged(self.content, changes, depth=3))

    def without(self, *names: str) -> "Model":
        """A copy without some companions, sources, galaxies or stars."""
        objects = {name: key for key in SECTIONS for name in self.section(key) if name != MAIN}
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
        return [name for key in SECTIONS for name in self.section(key)]

    def kind(self, name: str) -> str:
        """That of a deflector, or "source". A companion is a "sphere" unless it says."""
        if name in self.section("sources"):
            return "source"
        usual = "power-law" if name == MAIN else "sphere"
        return self.section("deflectors").get(name, {}).get("kind", usual)

    def settings(self, name: str) -> dict[str, Setting]:
        """What it says of the parameters of one deflector or source."""
        known = PARAMETER_RANGES[self.kind(name)]
        given = (self.section("deflectors") | self.section("sources")).get(name, {})
        return {key: Setting.of(value) for key, value in given.items() if key in known}

    def __repr__(self) -> str:
        parts = [f"{key} {', '.join(self.section(key))}" for key in SECTIONS if self.section(key)]
        if self.content.get("dust"):
            parts.append("dust")
        if self.search:
            parts.append("other objects are sought")
        return f"<Model: {'; '.join(parts) or 'the main lens alone'}>"
