"""Replacing the results in a folder, without harm to a file that the user made, edited or gave."""

import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from helpers.files import InputError, atomic, check_version
from lensh0.outputs.manifest import (
    CACHE,
    CHAINS,
    FOLDERS,
    JOURNAL,
    RESULTS,
    SUMMARY,
    digest_of,
    recorded_files,
    recorded_run,
    write_manifest,
)

SUMMARY_VERSION = 1


@contextmanager
def sole_writer(out: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system frees the lock if this process is killed."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file, not a folder")
    (out / CACHE).mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(out / CACHE / ".lock").acquire(timeout=0)
    except Timeout as error:
        message = "another run is writing to this folder; wait for it, or choose another --out"
        raise InputError(f"{out}: {message}") from error
    with lock:
        yield


def read_summary(out: Path) -> dict[str, Any]:
    """The summary.json in a folder of results."""
    path = Path(out) / SUMMARY
    try:
        summary = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path}: not a readable summary: {error}") from error
    check_version(path, "summary", summary.get("format_version"), SUMMARY_VERSION)
    return summary


def _identity(path: Path) -> tuple[int, int] | None:
    """The device and inode, which all the names of one file share; None if there is no file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def claim(
    out: Path, inputs: Sequence[Path], digest: str, overwrite: bool, folders: Sequence[str]
) -> None:
    """Check, before any lens is analysed, that the run with this `digest` may write to `out`.

    `inputs` are the files that the run reads, and `folders` those that it may write to. Raises
    InputError if the results would replace an input or, without `overwrite`, those of another run.
    """
    chains = (path for folder in folders if folder in CHAINS for path in (out / folder).glob("*"))
    replaced = set(map(_identity, (*(out / name for name in RESULTS), *chains))) - {None}
    for path in inputs if replaced else ():
        if _identity(path) in replaced:
            raise InputError(f"{path}: the results would replace this input; choose another --out")
    for path in (out / folder for folder in folders):
        if os.path.lexists(path) and not path.is_dir():
            remedy = "move it, or choose another --out"
            raise InputError(f"{path}: the results need a folder of this name; {remedy}")
    recorded_files(out)  # which raises if the record cannot be read
    present = [name for name in RESULTS if (out / name).exists()]
    if overwrite or not present or (SUMMARY not in present and (out / JOURNAL).exists()):
        return
    if SUMMARY in present:
        earlier = read_summary(out)
        if earlier.get("digest") == digest or earlier.get("n_failed") == earlier.get("n_lenses"):
            return
    elif recorded_run(out) == digest:  # the user has deleted this run's summary
        return
    raise InputError(
        f"{out}: holds {present[0]} from other inputs or settings; choose another --out, "
        "or pass --overwrite"
    )


def set_aside(path: Path) -> Path:
    """Rename NAME.csv to NAME.kept-1.csv, or to the first such name that is free."""
    names = (path.with_suffix(f".kept-{n}{path.suffix}") for n in itertools.count(1))
    return path.rename(next(each for each in names if not os.path.lexists(each)))


class Folder:
    """A folder that one run writes its files to. Use it through `replacing`.

    Attributes:
        notices: a sentence for each file of the user's that was in the way.
    """

    def __init__(self, out: Path, inputs: Iterable[Path], log: Callable[[str, str], None]) -> None:
        self.out, self.notices, self._log = out, list[str](), log
        self._recorded, self._written = recorded_files(out), dict[str, str]()
        self._inputs = set(map(_identity, inputs)) - {None}

    def _own_digest(self, name: str) -> str | None:
        """The digest of a file that is as an earlier run wrote it; None for any other."""
        if name in self._recorded and (path := self.out / name).is_file() and not path.is_symlink():
            digest = digest_of(path.read_bytes())
            return digest if digest in self._recorded[name] else None
        return None

    def _is_users(self, name: str) -> bool:
        """Whether there is a file that this run reads, or that is not as a run wrote it."""
        if not os.path.lexists(path := self.out / name):
            return False
        return _identity(path) in self._inputs or not self._own_digest(name)

    def _holds(self, name: str, content: bytes) -> bool:
        return (path := self.out / name).is_file() and path.read_bytes() == content

    def write_beside(self, stem: str, files: Callable[[str], Mapping[str, bytes]]) -> None:
        """Write files that share a stem. `files` gives their contents by path, for any stem.

        If a file of the user's is in the way, it stays, and the stem gains .fitted, .fitted-2 …
        """
        others, taken = (f"{stem}.fitted-{number}" for number in itertools.count(2)), []
        for free in itertools.chain([stem, f"{stem}.fitted"], others):
            contents = files(free)
            users = [x for x in contents if self._is_users(x) and not self._holds(x, contents[x])]
            if not users:
                break
            taken += users
        for name, content in contents.items():
            self.write(name, content)
        if taken:
            self.notices.append(
                f"{self.out / taken[0]} is a file of yours or an input, and is left as it is; "
                f"this run wrote {' and '.join(contents)}"
            )

    def write(self, name: str, content: str | bytes) -> None:
        """Write a file atomically. One of the user's at that path is renamed, not replaced."""
        content = content.encode() if isinstance(content, str) else content
        self._written[name] = digest = digest_of(content)
        self._log(name, digest)
        if self._holds(name, content):
            return
        self._set_aside(name)
        with atomic(self.out / name) as scratch:
            scratch.write_bytes(content)

    def _set_aside(self, name: str) -> None:
        if self._is_users(name):
            kept = set_aside(path := self.out / name)
            self.notices.append(f"{path} was not as a run had written it, and is now {kept.name}")

    def keep(self, names: Sequence[str]) -> None:
        """Leave what earlier runs wrote to these files and folders, and keep it in the record."""
        for name in self._recorded:
            if name.partition("/")[0] in names and (digest := self._own_digest(name)):
                self._written[name] = digest

    def begin(self) -> None:
        """Mark the results as incomplete."""
        for name, digests in self._recorded.items():  # the summary may be all that records them
            for digest in digests:
                self._log(name, digest)
        self._set_aside(SUMMARY)
        (self.out / SUMMARY).unlink(missing_ok=True)

    def finish(self, summary: str, run: str) -> None:
        """Remove what is left of earlier runs, and write the record and then the `summary`."""
        record = self._written | {SUMMARY: digest_of(summary.encode())}
        for name in sorted(self._recorded.keys() - record.keys()):
            # A model file and its solution stay or go together.
            stem, ends = name.rpartition(".")[0], (".yaml", ".npz")
            group = [stem + end for end in ends] if name.startswith("models/") else [name]
            if not any(map(self._is_users, group)):
                (self.out / name).unlink(missing_ok=True)
            elif name in RESULTS:  # it would pass for a result of this run
                self._set_aside(name)
            elif digest := self._own_digest(name):
                record[name] = digest
        for folder in {name.partition("/")[0] for name in self._recorded} & set(FOLDERS):
            with suppress(OSError):  # it is not empty
                (self.out / folder).rmdir()
        write_manifest(self.out, record, run)
        self.write(SUMMARY, summary)


@contextmanager
def replacing(out: Path, inputs: Iterable[Path], summary: str, run: str) -> Iterator[Folder]:
    """Replace the results in `out` by those that the block writes, and then by their `summary`.

    `inputs` are the files that the run reads, and `run` is its digest. If the block is interrupted,
    the folder has no summary, and the next run knows which of its files it may replace.
    """
    (out / CACHE).mkdir(parents=True, exist_ok=True)
    with (out / JOURNAL).open("a", encoding="ascii") as journal:
        folder = Folder(out, inputs, lambda name, x: print(x, name, file=journal, flush=True))
        folder.begin()
        yield folder
        folder.finish(summary, run)
    (out / JOURNAL).unlink()
