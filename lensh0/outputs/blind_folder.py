"""The mark that keeps a folder of results blind until its user opens it."""

from pathlib import Path

from helpers.files import InputError, write_text
from lensh0.outputs.manifest import LENS_FILES, SUMMARY, json_object, recorded_files

MARK = "BLIND.txt"
_TEXT = "Every run into this folder hides H0, until one is given --unblind.\n"


def is_blind(out: Path, blind: bool, unblind: bool) -> bool:
    """Whether a run into `out` is blind, since it asks to be or since the folder is."""
    if blind and unblind:
        raise InputError("give --blind or --unblind, not both")
    was_blind = (out / MARK).exists() or bool(json_object(out / SUMMARY).get("blind"))
    return blind or (was_blind and not unblind)


def mark(out: Path, blind: bool) -> None:
    """Record whether the folder is blind. This comes before any lens, lest the run be stopped."""
    if blind:
        write_text(out / MARK, _TEXT)
    else:
        (out / MARK).unlink(missing_ok=True)


def refuse_open_lenses(out: Path) -> None:
    """Raise InputError if an open run of `infer` has left files that a blind `combine` keeps."""
    if is_blind(out, blind=False, unblind=False):
        return
    for name in recorded_files(out):
        if name.partition("/")[0] in LENS_FILES and (out / name).exists():
            raise InputError(
                f"{out}: holds {name} from a run that was not blind, which would give the answer "
                "away; choose another --out"
            )
