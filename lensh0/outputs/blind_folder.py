"""The mark that keeps a folder of results blind until its user opens it."""

from pathlib import Path

from helpers.files import InputError, write_text
from lensh0.run.record import json_object

MARK = "BLIND.txt"
_TEXT = "Every run into this folder hides H0, until one is given --unblind.\n"


def is_blind(out: Path, blind: bool, unblind: bool) -> bool:
    """Whether a run into `out` is blind, since it asks to be or since the folder is."""
    if blind and unblind:
        raise InputError("give --blind or --unblind, not both")
    was_blind = (out / MARK).exists() or bool(json_object(out / "summary.json").get("blind"))
    return blind or (was_blind and not unblind)


def mark(out: Path, blind: bool) -> None:
    """Record whether the folder is blind. This comes before any lens, lest the run be stopped."""
    if blind:
        write_text(out / MARK, _TEXT)
    else:
        (out / MARK).unlink(missing_ok=True)
