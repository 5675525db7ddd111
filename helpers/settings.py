"""Settings that come from YAML: immutable, with unknown keys refused."""

from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from helpers.files import InputError


def read_yaml(path: str | Path) -> Any:
    """A file's content. An empty file holds an empty mapping."""
    try:
        content = yaml.safe_load(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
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
