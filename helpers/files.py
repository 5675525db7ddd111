"""What every reader and writer shares: the input error, atomic writes, versions and digests."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# Ten times quicker than Python's parser, with which a test compares it.
_IMPORT = re.compile(r"^ *(?:from|import) ([\w.]+)(?: import (\([^)]*\)|[^#\n]*))?", re.MULTILINE)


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
    if not str(found).isdecimal():
        raise InputError(f"{path}: not a lensh0 {kind} (it has no format version)")
    if int(str(found)) > supported:
        raise InputError(
            f"{path}: {kind} format {found} is newer than this release reads ({supported}); "
            "upgrade lensh0"
        )


def _as_bytes(value: Any) -> Iterator[bytes]:
    if isinstance(value, bytes):
        yield value
    elif getattr(value, "ndim", 0) and not value.dtype.hasobject:  # an array of numbers or text
        yield ascii((value.dtype.str, value.shape)).encode()
        yield value.tobytes()
    elif getattr(value, "ndim", 0):
        yield from _as_bytes(value.tolist())
    elif is_dataclass(value):
        yield from _as_bytes([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping):
        yield from _as_bytes(list(value.items()))
    elif isinstance(value, list | tuple):
        yield b"["
        for each in value:
            yield from _as_bytes(each)
        yield b"]"
    else:
        yield f"{value!a},".encode()


def digest(*parts: Any) -> str:
    """The SHA-256 of bytes, text, numbers, arrays, settings, and containers or dataclasses of them.

    Bytes count as they are, so a file's bytes give its usual digest.
    """
    sha = hashlib.sha256()
    for part in parts:
        for chunk in _as_bytes(part):
            sha.update(chunk)
    return sha.hexdigest()


@cache
def _source(module: str) -> str | None:
    """The text of a module, which is not imported; None if it has no source file."""
    package, *parts = module.split(".")
    spec = None if package == "__main__" else find_spec(package)
    for folder in (spec and spec.submodule_search_locations) or ():
        for path in (Path(folder, *parts, "__init__.py"), Path(f"{Path(folder, *parts)}.py")):
            if path.is_file():
                return path.read_text(encoding="utf-8")
    return None


@cache
def _imports(module: str) -> set[str]:
    """The modules that a module imports from our two packages, or from its own."""
    return {
        f"{home}.{name}" if name and _source(f"{home}.{name}") is not None else home
        for home, names in _IMPORT.findall(_source(module) or "")
        if home.partition(".")[0] in ("helpers", "lensh0", module.partition(".")[0])
        for name in re.findall(r"(\w+)(?: as \w+)?", names) or [""]
        if name != "__version__"
    }


def code_modules(*module_names: str) -> set[str]:
    """The named modules, and all that they import from `helpers` and `lensh0`, directly or not.

    Imports inside functions count. A package's `__init__` counts only if a name is taken from it.
    """
    if missing := [name for name in module_names if _source(name) is None]:
        raise ModuleNotFoundError(f"no source file was found for {', '.join(missing)}")
    found = set(module_names)
    while more := set().union(*map(_imports, found)) - found:
        found |= more
    return found


@cache
def code_digest(*module_names: str) -> str:
    """The SHA-256 of the source of `code_modules`, so that cached work follows its own code."""
    return digest([(name, _source(name)) for name in sorted(code_modules(*module_names))])
