"""What every reader and writer shares: the input error, atomic writes and format versions."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

HELPERS = Path(__file__).parent


class InputError(ValueError):
    """Bad input. The message names the file, the row where there is one, and the cause."""


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block finishes."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def check_version(path: str | Path, kind: str, found: object, supported: int) -> None:
    """Refuse a stored file that is not a `kind`, or that a later release wrote."""
    if not str(found).isdigit():
        raise InputError(f"{path}: not a lensh0 {kind} (it has no format version)")
    if int(str(found)) > supported:
        raise InputError(
            f"{path}: {kind} format {found} is newer than this release reads ({supported}); "
            "upgrade lensh0"
        )


@cache
def source_digest(*paths: Path) -> str:
    """A digest of the Python files in some folders, so that cached work follows the code."""
    files = sorted(f for path in paths for f in (path.rglob("*.py") if path.is_dir() else [path]))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
