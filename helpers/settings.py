"""Settings that come from YAML: immutable, with unknown keys refused."""

from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from helpers.files import InputError


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would keep the last without a word."""

    def flatten_mapping(self, node: Any) -> None:
        seen = set()
        for key, _ in node.value if not hasattr(node, "checked") else ():
            if (text := key.value if isinstance(key.value, str) else None) is None or text in seen:
                cause = "has a key that is no text" if text is None else f"repeats the key {text!r}"
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} {cause}")
            seen.add(text)
        node.checked = True  # before `<<` brings in keys, which the mapping's own may replace
        super().flatten_mapping(node)
        node.value = list({key.value: (key, value) for key, value in node.value}.values())


def read_yaml(path: str | Path) -> Any:
    """A file's content. An empty file holds an empty mapping."""
    try:
        content = yaml.load(Path(path).read_bytes(), _Loader)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except RecursionError as error:
        raise InputError(f"{path}: not valid YAML: it is nested too deeply") from error
    except (yaml.YAMLError, ValueError) as error:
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
