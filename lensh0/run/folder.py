"""The one folder of results, in which a run harms no file that it did not write itself.

A run writes all its files to a draft within the cache, and only then moves them into place. So
earlier results stay whole until the new ones exist.
"""

import itertools
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from filelock import FileLock, Timeout

from helpers.files import InputError, atomic, digest
from lensh0.run.record import Record, json_object

CACHE = "cache"
SUMMARY_VERSION = 1
_FILE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9.+_-]*")
_ELSEWHERE = "choose another --out"


@dataclass(frozen=True)
class Command:
    """What one command may write.

    Attributes:
        name: as on the command line.
        files: the names of its files at the top of the folder, but for the next two.
        folders: the names of its folders.
        summary: a JSON file that is written last, so that a folder which has it is complete.
        record: the file that lists all the others. Commands that share it cannot share a folder.
    """

    name: str
    files: tuple[str, ...]
    folders: tuple[str, ...] = ()
    summary: str = "summary.json"
    record: str = "lensh0_files.json"

    def may_write(self, name: str) -> bool:
        """Whether a path within the folder is one of this command's."""
        folder, _, file = name.partition("/")
        if not file:
            return name in (self.summary, *self.files)
        return folder in self.folders and bool(_FILE_NAME.fullmatch(file))

    def wrote(self, record: Record) -> bool:
        """Whether a record is this command's. One that names none is known by its files."""
        if record.command:
            return record.command == self.name
        return all(self.may_write(name) or ".fitted" in name for name in record.names)


def _identity(path: Path) -> tuple[int, int] | None:
    """The device and inode, which all the names of one file share; None if there is no file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


class Folder:
    """A folder that one run writes to. `results_folder` gives one.

    Attributes:
        digest: of the run's inputs and settings.
        cache: the folder for finished work, which outlasts the run.
        draft: the folder that holds the run's files until `publish`. A stopped run leaves it for
            the same run to go on with. Its own `cache` folder is not published.
        notices: a sentence for each thing that the user should know about their files.
    """

    def __init__(self, out: Path, command: Command, run: str, inputs: Iterable[Path]) -> None:
        self.out = out
        self.cache = out.absolute() / CACHE
        self.draft = self.cache / "drafts" / command.name / run[:16]
        self.notices: list[str] = []
        self._command = command
        self.digest = run
        self._record = Record.read(out / command.record)
        self._inputs = {_identity(path): path for path in inputs}
        self._inputs.pop(None, None)

    @property
    def is_current(self) -> bool:
        """Whether the folder holds the finished results of this very run."""
        return json_object(self.out / self._command.summary).get("digest") == self.digest

    def claim(self, overwrite: bool) -> None:
        """Raise InputError unless the run may write here. This comes before any work."""
        command, record = self._command, self._record
        if not command.wrote(record):
            other = f"lensh0 {record.command}" if record.command else "another command"
            raise InputError(
                f"{self.out}: holds the results of {other}, and {command.name} replaces only its "
                f"own; {_ELSEWHERE}"
            )
        present = [name for name in (command.summary, *command.files) if self._exists(name)]
        for name in present:
            self._refuse_input(name)
        for name in command.folders:
            if self._exists(name) and not (self.out / name).is_dir():
                cause = "the results need a folder of this name"
                raise InputError(f"{self.out / name}: {cause}; move it, or {_ELSEWHERE}")
        is_same_run = self.is_current or record.digest == self.digest
        if present and not (overwrite or is_same_run or record.failed):
            raise InputError(
                f"{self.out}: holds {present[0]} from other inputs or settings; {_ELSEWHERE}, "
                "or pass --overwrite"
            )

    def _exists(self, name: str) -> bool:
        return os.path.lexists(self.out / name)

    def _holds(self, name: str, content: bytes) -> bool:
        path = self.out / name
        return path.is_file() and path.read_bytes() == content

    def _refuse_input(self, name: str) -> None:
        if given := self._inputs.get(_identity(self.out / name)):
            raise InputError(f"{given}: the results would replace this input; {_ELSEWHERE}")

    def _is_users(self, name: str) -> bool:
        """Whether there is a file that this run reads, or that is not as a run wrote it."""
        if not self._exists(name):
            return False
        is_input = _identity(self.out / name) in self._inputs
        return is_input or not self._record.untouched(self.out, name)

    def write(self, name: str, content: str | bytes) -> None:
        """Add a file to the draft. `name` is its path within the folder."""
        with atomic(self.draft / name) as scratch:
            scratch.write_bytes(content.encode() if isinstance(content, str) else content)

    def write_beside(self, stem: str, files: Callable[[str], Mapping[str, bytes]]) -> None:
        """Write files that share a stem. `files` gives their contents by path, for any stem.

        If a file of the user's is in the way, it stays, and the stem gains .fitted, .fitted-2 …
        """
        numbered = (f"{stem}.fitted-{number}" for number in itertools.count(2))
        first_taken = None
        for free in itertools.chain([stem, f"{stem}.fitted"], numbered):
            contents = files(free)
            taken = [
                name
                for name, content in contents.items()
                if self._is_users(name) and not self._holds(name, content)
            ]
            if not taken:
                break
            first_taken = first_taken or taken[0]
        for name, content in contents.items():
            self.write(name, content)
        if first_taken:
            self.notices.append(
                f"{self.out / first_taken} is a file of yours or an input, and is left as it is; "
                f"this run wrote {' and '.join(contents)}"
            )

    def write_or_beside(self, name: str, content: str | bytes) -> None:
        """`write_beside` for one file."""
        stem, suffix = os.path.splitext(name)
        data = content.encode() if isinstance(content, str) else content
        self.write_beside(stem, lambda free: {free + suffix: data})

    def discard_draft(self) -> None:
        """Remove what any stopped run of this command has written."""
        shutil.rmtree(self.draft.parent, ignore_errors=True)

    def publish(self, summary: Mapping[str, Any], failed: bool = False) -> bool:
        """Replace the earlier results by the draft and its `summary`, and say whether that was so.

        A run that has `failed` altogether replaces no results.
        """
        command = self._command
        if failed and self._exists(command.summary) and not self._record.failed:
            self.notices.append(f"all failed, so the results in {self.out} are left as they were")
            self.discard_draft()
            return False
        content = {"format_version": SUMMARY_VERSION, **summary, "digest": self.digest}
        self.write(command.summary, json.dumps(content, indent=1, allow_nan=False) + "\n")
        shutil.rmtree(self.draft / CACHE, ignore_errors=True)
        drafted = self._drafted()
        earlier = {
            name: found
            for name in self._record.names
            if command.may_write(name) and (found := self._record.untouched(self.out, name))
        }
        changed = [name for name in drafted if not self._is_in_place(name, drafted, earlier)]
        for name in changed:
            self._refuse_input(name)
        record = Record(command=command.name, digest=self.digest, failed=failed, files=drafted)
        record.replace(earlier=earlier).write(self.out / command.record)

        if command.summary not in changed:  # it goes and comes back, to mark the time between
            earlier[command.summary] = drafted[command.summary]
        self._vacate(command.summary, earlier)
        for name in changed:
            if name != command.summary:
                self._vacate(name, earlier)
                self._move_into_place(name)
        kept = self._remove_stale(earlier, drafted)
        record.replace(files=drafted | kept).write(self.out / command.record)
        self._move_into_place(command.summary)
        self.discard_draft()
        return True

    def _drafted(self) -> dict[str, str]:
        """The digest of each file of the draft, by its path."""
        names = (path.relative_to(self.draft).as_posix() for path in self.draft.rglob("*"))
        return {
            name: digest((self.draft / name).read_bytes())
            for name in sorted(names)
            if self._command.may_write(name)
        }

    def _is_in_place(self, name: str, drafted: dict[str, str], earlier: dict[str, str]) -> bool:
        if name in earlier:
            return earlier[name] == drafted[name]
        return self._exists(name) and self._holds(name, (self.draft / name).read_bytes())

    def _vacate(self, name: str, earlier: dict[str, str]) -> None:
        """Delete a file that is among the `earlier` run's. Any other is renamed to NAME.kept-1."""
        path = self.out / name
        if name in earlier:
            path.unlink(missing_ok=True)
        elif self._exists(name):
            others = (path.with_suffix(f".kept-{n}{path.suffix}") for n in itertools.count(1))
            kept = path.rename(next(other for other in others if not os.path.lexists(other)))
            self.notices.append(f"{path} was not as a run had written it, and is now {kept.name}")

    def _move_into_place(self, name: str) -> None:
        (self.out / name).parent.mkdir(exist_ok=True)
        shutil.move(self.draft / name, self.out / name)

    def _remove_stale(self, earlier: dict[str, str], drafted: dict[str, str]) -> dict[str, str]:
        """Remove what is left of the earlier run, and return the record of what must stay.

        That is any input, and any file that shares its stem with one of the user's, as the
        solution of an edited model does.
        """
        stale = {name for name in self._record.names - drafted.keys() if self._exists(name)}
        stale = set(filter(self._command.may_write, stale))
        in_use = {PurePosixPath(name).with_suffix("") for name in stale if self._is_users(name)}
        kept = {}
        for name in sorted(stale):
            # A table of the user's at the top of the folder would pass for a result of this run.
            if "/" not in name or PurePosixPath(name).with_suffix("") not in in_use:
                self._vacate(name, earlier)
            else:
                kept[name] = earlier.get(name) or (self._record.earlier | self._record.files)[name]
        for folder in {name.partition("/")[0] for name in stale} & set(self._command.folders):
            with suppress(OSError):  # it is not empty
                (self.out / folder).rmdir()
        return kept


@contextmanager
def results_folder(
    out: Path, command: Command, run: str, inputs: Iterable[Path], overwrite: bool
) -> Iterator[Folder]:
    """Claim a folder for one run, and keep other runs out of it. A killed run frees it too.

    Args:
        out: the folder, which need not exist.
        command: the one that runs.
        run: the digest of its inputs and settings.
        inputs: the files that it reads.
        overwrite: whether it may replace this command's results of other inputs or settings.

    Raises:
        InputError: if the run would replace an input, another command's results, or without
            `overwrite` those of another run.
    """
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file, not a folder")
    (out / CACHE).mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(out / CACHE / ".lock").acquire(timeout=0)
    except Timeout as error:
        cause = "another run is writing to this folder"
        raise InputError(f"{out}: {cause}; wait for it, or {_ELSEWHERE}") from error
    with lock:
        folder = Folder(out, command, run, inputs)
        folder.claim(overwrite)
        if not (folder.draft / CACHE).exists():  # nothing in a draft says how far its run came
            folder.discard_draft()
        yield folder
