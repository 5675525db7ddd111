"""The record of the files that a run wrote to a folder, so that later runs replace no others."""

import json
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from helpers.files import InputError, check_version, digest, write_text
from helpers.settings import Settings

FORMAT_VERSION = 1


def json_object(path: Path) -> dict[str, Any]:
    """The content of a JSON file; empty if it is missing or damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


class Record(Settings):
    """What the last run of one command wrote.

    Attributes:
        command: its name; empty in a record from before commands were named.
        digest: of the run's inputs and settings.
        failed: whether it gave no result at all, so that any run may replace its files.
        files: the SHA-256 of each file, by its path within the folder.
        earlier: the same for the files that the run was replacing, if it was stopped meanwhile.
    """

    format_version: int = FORMAT_VERSION
    command: str = ""
    digest: str = ""
    failed: bool = False
    files: dict[str, str] = {}
    earlier: dict[str, str] = {}

    @classmethod
    def read(cls, path: Path) -> Self:
        """The record in a file. Without the file, no run has written anything."""
        if not path.exists():
            return cls()
        unreadable = f"{path}: not a readable list of files; delete it, or choose another --out"
        content = json_object(path)
        if not content:
            raise InputError(unreadable)
        check_version(path, "list of files", content.get("format_version"), FORMAT_VERSION)
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            raise InputError(unreadable) from error

    def write(self, path: Path) -> None:
        """Write the file atomically."""
        write_text(path, self.model_dump_json(indent=1) + "\n")

    @property
    def names(self) -> set[str]:
        """The paths of all the files."""
        return self.files.keys() | self.earlier.keys()

    def untouched(self, out: Path, name: str) -> str | None:
        """The digest of a file in `out` that is still as a run wrote it; None for any other."""
        written = self.files.get(name), self.earlier.get(name)
        path = out / name
        if not any(written) or not path.is_file() or path.is_symlink():
            return None
        found = digest(path.read_bytes())
        return found if found in written else None
