"""`lensh0 simulate --deep`: a catalogue of the mocks of deep.py, with FITS files and the truth."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from helpers.files import InputError
from lensh0.analysis.workers import run_jobs
from lensh0.mocks import observations as mocks
from lensh0.mocks.deep import PARTS, Part, deep_mock
from lensh0.mocks.realistic import H0
from lensh0.model.file import nearest


def parts_named(text: str) -> tuple[Part, ...] | None:
    """The parts in a list such as "pair,dust". "mixed" gives None, and "none" no part."""
    if text in ("mixed", "none"):
        return None if text == "mixed" else ()
    names = [name.strip() for name in text.split(",")]
    for name in set(names) - set(PARTS):
        raise InputError(
            f"--deep: {name!r} is not known; the nearest valid one is {nearest(name, PARTS)!r}, "
            f"and the choices are mixed, none, or a list of {', '.join(PARTS)}"
        )
    return tuple(part for part in PARTS if part in names)


def _write(seed: int, number: int, parts: Collection[Part] | None, out: Path) -> tuple[dict, dict]:
    """One lens's FITS files; returns its rows of the catalogue and of the truth."""
    observation, truth = deep_mock(seed, number, parts)
    return mocks.write_observation(observation, out, None), {"h0": H0} | truth


def simulate_deep(
    n: int,
    out: Path,
    parts: Collection[Part] | None,
    seed: int,
    workers: int | None,
    scheduler: str | None,
) -> Path:
    """Write n deep mocks into a new or empty folder, and return the catalogue's path."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out}: --deep needs a new or empty folder; choose another --out")
    jobs = [(seed, number, parts, out.absolute()) for number in range(n)]
    done = dict(run_jobs(_write, jobs, "simulating", workers, scheduler))
    rows, truths = zip(*(done[number] for number in range(n)), strict=True)
    mocks.write_tables(out, list(rows), pd.DataFrame(truths))
    return out / "catalogue.csv"
