"""Settings that come from YAML: immutable, with unknown keys refused."""

from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from helpers.files import InputError


class Settings(BaseModel):
    """The base of every configuration."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def from_yaml(cls, path: str | Path) -> Self:
        """Read a file. Keys that it leaves out keep their defaults."""
        try:
            content = yaml.safe_load(Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        except (yaml.YAMLError, ValueError) as error:
            raise InputError(f"{path}: not valid YAML: {error}") from error
        return cls.checked({} if content is None else content, str(path))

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
