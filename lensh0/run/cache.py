"""Finished work, kept under a digest of all that it depends on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from helpers.files import InputError
from lensh0.run.store import Format


@dataclass(frozen=True)
class Cache:
    """A folder of results in one `format`. A key is the `digest` of a job's input and code."""

    folder: Path
    format: Format

    def _path(self, key: str) -> Path:
        return self.folder / f"{key[:32]}.npz"

    def __contains__(self, key: str) -> bool:
        return self._path(key).exists()

    def get(self, key: str) -> Any:
        """A kept result; None if it is missing or damaged, and so must be computed again."""
        try:
            return self.format.load(self._path(key))
        except (OSError, InputError):
            return None

    def put(self, key: str, result: Any) -> None:
        """Keep a result, unless its `status` is "failed": the next try may have more memory."""
        if getattr(result, "status", None) != "failed":
            self.format.save(result, self._path(key))
