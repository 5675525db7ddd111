"""The record of the files that runs wrote to a folder, so that later runs replace no others."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from helpers.files import InputError, check_version, write_text
from lensh0.outputs.names import file_stem

FORMAT_VERSION = 1
CACHE = "cache"
MANIFEST = "lensh0_files.json"
# While a run writes, this file gains a line with the digest and the path of each output.
JOURNAL = f"{CACHE}/unfinished"
SUMMARY = "summary.json"
RESULTS = (
    SUMMARY,
    "lenses.csv",
    "report.html",
    "models.json",
    "chains.csv",
    *(f"population.{suffix}" for suffix in ("csv", "txt", "paramnames", "ranges")),
    "hierarc.json",
)
CHAINS = ("ddt", "likelihoods")  # the folders of the files that chains.csv names
NETWORK_FOLDERS = (*CHAINS, "coolest")
FOLDERS = (*NETWORK_FOLDERS, "images", "models", "samples")
# What describes single lenses, and so stays true whatever `combine` later writes beside it.
LENS_FILES = (*FOLDERS, "models.json", "chains.csv", "systematics.csv", "companions.csv")

_OUTPUT_PATH = re.compile(rf"(({'|'.join(FOLDERS)})/)?[A-Za-z0-9][A-Za-z0-9.+_-]*")
COPYING = 60.0  # seconds by which copying a folder may change the order of its files' dates


def digest_of(content: bytes) -> str:
    """The SHA-256 by which the record knows a file."""
    return hashlib.sha256(content).hexdigest()


def recorded_files(out: Path) -> dict[str, set[str]]:
    """The digests of what earlier runs wrote, finished or not, by the path relative to `out`."""
    finished = _read_manifest(out / MANIFEST) if (out / MANIFEST).exists() else _unlisted(out)
    pairs, files = list(finished.items()), defaultdict(set)
    with suppress(FileNotFoundError):
        lines = (out / JOURNAL).read_text("ascii", "replace").splitlines()
        pairs += [(name, digest) for digest, _, name in (line.partition(" ") for line in lines)]
    for name, digest in pairs:
        if _OUTPUT_PATH.fullmatch(name):
            files[name].add(digest)
    return dict(files)


def recorded_run(out: Path) -> str | None:
    """The digest of the last run that finished writing to `out`, if it is recorded."""
    return json_object(out / MANIFEST).get("digest")


def write_manifest(out: Path, files: Mapping[str, str], run: str) -> None:
    """Record the digest of the `run`, and that of each file by its path relative to `out`."""
    content = {
        "format_version": FORMAT_VERSION,
        "digest": run,
        "files": dict(sorted(files.items())),
    }
    write_text(out / MANIFEST, json.dumps(content, indent=1) + "\n")


def _read_manifest(path: Path) -> dict[str, str]:
    try:
        content = json.loads(path.read_bytes())
        version = content.get("format_version")
        files = {name: str(digest) for name, digest in content.get("files", {}).items()}
    except (OSError, ValueError, AttributeError, RecursionError) as error:
        remedy = "delete it, or choose another --out"
        raise InputError(f"{path}: not a readable list of files; {remedy}") from error
    check_version(path, "list of files", version, FORMAT_VERSION)
    return files


def json_object(path: Path) -> dict:
    """The content of a JSON file; empty if it is missing or damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def _unlisted(out: Path) -> dict[str, str]:
    """The results of releases 0.1 and 0.2, which kept no record.

    They wrote summary.json last, so a later file has been edited since.
    """
    if not json_object(out / SUMMARY).keys() >= {"format_version", "digest", "n_lenses"}:
        return {}
    lenses = json_object(out / "models.json").get("lenses")
    stems = map(file_stem, lenses if isinstance(lenses, dict) else ())
    latest = (out / SUMMARY).stat().st_mtime + COPYING
    return {
        name: digest_of(path.read_bytes())
        for name in (*RESULTS, *(f"ddt/{stem}.csv" for stem in stems))
        if (path := out / name).is_file() and path.stat().st_mtime <= latest
    }
