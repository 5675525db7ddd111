"""The model files that a user has edited in a folder of results, which the next run there uses."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lensh0.inputs.entry import Entry
from lensh0.outputs.result_files import INFER
from lensh0.run.names import file_stem
from lensh0.run.record import Record

_WRITING = 1.0  # seconds, within which a run writes a model file and its solution


def _is_edited(out: Path, path: Path, record: Record) -> bool:
    """By the record of what a run wrote there, or if that lacks it, by its solution's date."""
    name = f"models/{path.name}"
    if name in record.names:
        return not record.untouched(out, name)
    solution = path.with_suffix(".npz")
    return not solution.exists() or path.stat().st_mtime > solution.stat().st_mtime + _WRITING


def with_edited_models(entries: Sequence[Entry], out: Path) -> tuple[list[Entry], list[str]]:
    """The lenses with those of out/models/NAME.yaml that are not as a run wrote them.

    Also returns a notice of each such file. Of NAME.yaml and NAME.fitted.yaml, the one that was
    edited last counts. A model file that the catalogue names comes first.
    """
    record = Record.read(out / INFER.record)
    edited = defaultdict(list)
    for path in (out / "models").glob("*.yaml"):
        if path.is_file() and _is_edited(out, path, record):
            edited[re.sub(r"\.fitted(-\d+)?$", "", path.stem)].append(path)
    lenses, notices = list(entries), []
    for i, entry in enumerate(entries):
        if entry.error or entry.band_of or not (paths := edited.get(file_stem(entry.name))):
            continue
        path = max(paths, key=lambda each: each.stat().st_mtime_ns)
        if entry.model is None:
            lenses[i] = replace(entry, model=path.absolute())
            notices.append(f"{path} was edited, and is used for {entry.name!r}; delete it to undo")
        elif entry.model.resolve() != path.resolve():
            notices.append(f"{path} was edited, but is not used: the catalogue names {entry.model}")
    return lenses, notices
