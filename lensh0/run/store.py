"""The one store: results as .npz archives of plain arrays and JSON. Nothing is pickled."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ConfigDict, TypeAdapter

from helpers.files import InputError, atomic, check_version
from helpers.settings import Settings

_LARGEST = 2**30  # bytes of an archive's contents

Arrays = dict[str, np.ndarray]


def read_archive(data: bytes, where: str) -> Arrays:
    """The arrays of an .npz file. Raises InputError, which names `where`, if it is damaged."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST:
                raise ValueError("it is too large")
            # Reading a member whole checks its CRC before any of it is interpreted.
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
    except Exception as error:  # zipfile and numpy raise a dozen kinds for damaged bytes
        raise InputError(f"{where}: the file is damaged ({error})") from error


def _archive(arrays: Arrays) -> bytes:
    """An .npz file with no date in it, so that the same content gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    return buffer.getvalue()


def _encoded(value: Any, arrays: Arrays) -> Any:
    """A value for JSON, in which each container names its type. Arrays are added to `arrays`."""
    encode = partial(_encoded, arrays=arrays)
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, bytes):
        return {"bytes": encode(np.frombuffer(value, np.uint8))}
    if isinstance(value, pd.DataFrame):
        return {"table": encode({name: np.array(value[name].tolist()) for name in value})}
    if isinstance(value, Settings):
        return {"kind": type(value).__name__, "fields": encode(value.model_dump(mode="json"))}
    if is_dataclass(value):
        content = {field.name: getattr(value, field.name) for field in fields(value)}
        return {"kind": type(value).__name__, "fields": encode(content)}
    if hasattr(value, "_asdict"):  # a named tuple
        return {"kind": type(value).__name__, "fields": encode(value._asdict())}
    if isinstance(value, Mapping):
        return {"items": [[key, encode(each)] for key, each in value.items()]}
    if isinstance(value, tuple | list):
        return {type(value).__name__: [encode(each) for each in value]}
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class Format:
    """One kind of stored file.

    Attributes:
        name: what messages call such a file.
        version: the one that is written. Earlier ones are read too.
        content: the type of what a file holds.
        parts: the other classes within that. Reading a file constructs no class but these.
    """

    name: str
    version: int
    content: type
    parts: tuple[type, ...] = ()

    def pack(self, content: Any) -> bytes:
        """A file of arrays, numbers, text, tuples, mappings, tables, dataclasses and settings."""
        arrays: Arrays = {}
        text = json.dumps(_encoded(content, arrays))
        arrays["json"] = np.frombuffer(text.encode(), np.uint8)
        arrays["format_version"] = np.array(self.version)
        return _archive(arrays)

    def unpack(self, data: bytes, where: str) -> Any:
        """The content of a file. Raises InputError, which names `where`, if it has none."""
        arrays = read_archive(data, where)
        try:
            if "format_version" not in arrays:
                return self._migrated(arrays, where)
            check_version(where, self.name, arrays["format_version"], self.version)
            decode = partial(self._decoded, arrays=arrays)
            content = json.loads(arrays["json"].tobytes(), object_hook=decode)
            if not isinstance(content, self.content):
                raise TypeError(f"it holds a {type(content).__name__}")
            return content
        except InputError:
            raise
        except Exception as error:  # any class may refuse what the file gives it
            raise InputError(f"{where}: not a readable {self.name} ({error!r})") from error

    def _decoded(self, node: dict[str, Any], arrays: Arrays) -> Any:
        """The inverse of `_encoded`, for one object whose members are decoded already."""
        if "kind" in node:
            classes = {each.__name__: each for each in (self.content, *self.parts)}
            return classes[node["kind"]](**node["fields"])
        ((tag, value),) = node.items()
        builders: dict[str, Any] = {
            "array": arrays.__getitem__,
            "bytes": np.ndarray.tobytes,
            "table": pd.DataFrame,
            "items": dict,
            "tuple": tuple,
            "list": list,
        }
        return builders[tag](value)

    def _migrated(self, arrays: Arrays, where: str) -> Any:
        """The content of a file that names no types: a lens of version 1 to 3, or delays of 1.

        Its JSON holds the fields of `content`, whose annotations give their types. An array that
        the JSON does not name is a field too, or with a name like "points.time" a table's column.
        """
        text = arrays.pop("json")
        stored = json.loads(
            text.tobytes() if text.ndim else text.item(),
            object_hook=lambda node: arrays.pop(node["array"]) if "array" in node else node,
        )
        check_version(where, self.name, stored.pop("format_version", None), self.version)
        for name, array in arrays.items():
            field, _, column = name.partition(".")
            if column:
                stored.setdefault(field, pd.DataFrame())[column] = array
            else:
                stored[field] = array
        one: Any = tuple.__class_getitem__(self.content)  # a bare dataclass takes no config
        adapter = TypeAdapter(one, config=ConfigDict(arbitrary_types_allowed=True))
        return adapter.validate_python([stored])[0]

    def save(self, content: Any, path: Path) -> None:
        """Write a file atomically."""
        with atomic(path) as scratch:
            scratch.write_bytes(self.pack(content))

    def load(self, path: Path) -> Any:
        """The content of the file at `path`."""
        return self.unpack(path.read_bytes(), str(path))
