"""Settings that come from YAML: immutable, with unknown keys refused."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from helpers.files import InputError

_ALIASED = 20_000  # values that aliases may add to a file; nested ones can make billions
_TAGS = "tag:yaml.org,2002:"


def _nodes(node: yaml.Node, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, yaml.Node]]:
    """Every key and value, as often as aliases repeat it, with its place such as "a.b"."""
    yield ".".join(keys) or "top level", node
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _nodes(item, keys)
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            yield from _nodes(key, keys)
            yield from _nodes(value, (*keys, key.value[:40]))


def _check_keys(mapping: yaml.MappingNode) -> None:
    """Refuse a repeated key, of which PyYAML would keep the last without a word."""
    seen = set()
    for key, _ in mapping.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise yaml.YAMLError(f"line {line} has a key that is no text")
        if key.value in seen:
            raise yaml.YAMLError(f"line {line} repeats the key {key.value!r:.40}")
        seen.add(key.value)


def _check_value(loader: yaml.SafeLoader, place: str, node: yaml.Node) -> None:
    """Refuse a value that its tag does not suit, such as `!!bool maybe` or the date 2020-13-01."""
    tag = node.tag.removeprefix(_TAGS)
    cause = f"{place}: the value on line {node.start_mark.line + 1} cannot be read as {tag:.40}"
    if not isinstance(node, yaml.ScalarNode):
        if tag != ("map" if isinstance(node, yaml.MappingNode) else "seq"):
            raise yaml.YAMLError(cause)
    elif node.value not in ("<<", "=") or tag not in ("merge", "value"):  # YAML's special keys
        try:
            loader.construct_object(node, deep=True)
        except Exception as error:  # PyYAML lets out whatever its conversions raise
            raise yaml.YAMLError(cause) from error


def _load(data: bytes) -> Any:
    """Like `yaml.safe_load`, but it checks every node before it builds anything of them."""
    loader = yaml.SafeLoader(data)
    root = loader.get_single_node()
    if root is None:
        return None
    for count, (place, node) in enumerate(_nodes(root)):
        if count > len(data) + _ALIASED:
            raise yaml.YAMLError(f"{place}: its aliases expand to too many values")
        if isinstance(node, yaml.MappingNode):
            _check_keys(node)
        _check_value(loader, place, node)
    return loader.construct_document(root)


def read_yaml(path: str | Path) -> Any:
    """A file's content. An empty file holds an empty mapping."""
    try:
        content = _load(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except RecursionError as error:
        raise InputError(f"{path}: not valid YAML: it is nested too deeply") from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: not valid YAML: {error}") from error
    return {} if content is None else content


class Settings(BaseModel):
    """The base of every configuration."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def from_yaml(cls, path: str | Path) -> Self:
        """Read a file. Keys that it leaves out keep their defaults."""
        return cls.checked(read_yaml(path), str(path))

    @classmethod
    def checked(cls, content: Any, where: str) -> Self:
        """Validate a mapping, naming `where` it came from in any error."""
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            causes = [
                f"{'.'.join(map(str, e['loc'])) or 'top level'}: "
                + ("unknown key" if e["type"] == "extra_forbidden" else e["msg"])
                for e in error.errors()
            ]
            raise InputError(f"{where}: {'; '.join(causes)}") from error

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed."""
        return self.checked({**dict(self), **changes}, type(self).__name__)
