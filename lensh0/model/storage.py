"""Models and results as .npz archives of plain arrays and JSON. Nothing is pickled."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from helpers.files import InputError, check_version
from helpers.settings import Settings

_LARGEST = 2**30  # bytes of an archive's contents


def pack(content: Any, version: int) -> bytes:
    """An archive of arrays, numbers, text, tuples, mappings, dataclasses and settings."""
    arrays: dict[str, np.ndarray] = {}

    def encode(x: Any) -> Any:
        if isinstance(x, np.ndarray):
            arrays[key := f"array{len(arrays)}"] = x
            return {"array": key}
        if isinstance(x, bytes):
            return {"bytes": encode(np.frombuffer(x, np.uint8))}
        if isinstance(x, Settings):
            return {"kind": type(x).__name__, "fields": encode(x.model_dump(mode="json"))}
        if is_dataclass(x) or hasattr(x, "_fields"):
            names = [each.name for each in fields(x)] if is_dataclass(x) else x._fields
            return {"kind": type(x).__name__, "fields": encode({n: getattr(x, n) for n in names})}
        if isinstance(x, Mapping):
            return {"items": [[key, encode(value)] for key, value in x.items()]}
        if isinstance(x, tuple | list):
            return {type(x).__name__: [encode(each) for each in x]}
        return x.item() if isinstance(x, np.generic) else x

    text = json.dumps(encode(content)).encode()
    arrays |= {"json": np.frombuffer(text, np.uint8), "format_version": np.array(version)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for key, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w") as file:  # with a fixed date
                np.lib.format.write_array(file, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(data: bytes, kinds: Iterable[type], version: int, where: str) -> Any:
    """The content of an archive from `pack`. Only the classes in `kinds` are ever constructed."""
    known = {kind.__name__: kind for kind in kinds}
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as file:
            if sum(each.file_size for each in file.zip.infolist()) > _LARGEST:
                raise ValueError("it is too large")
            check_version(where, "archive", file["format_version"], version)

            def decode(x: dict[str, Any]) -> Any:
                if "kind" in x:
                    return known[x["kind"]](**x["fields"])
                ((key, value),) = x.items()
                plain: dict[str, Any] = {"items": dict, "tuple": tuple, "list": list}
                plain["bytes"] = np.ndarray.tobytes
                return file[value] if key == "array" else plain[key](value)

            return json.loads(file["json"].tobytes(), object_hook=decode)
    except InputError:
        raise
    except (
        *(OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError),
        *(zipfile.BadZipFile, zlib.error),
    ) as error:
        raise InputError(f"{where}: not a readable archive: {error}") from error
