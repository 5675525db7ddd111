"""results.json: every number that the docs quote, and whether a rerun reproduces it.

`make figures` rebuilds all of figures/. What other targets measure is kept in long_runs/ beside it.
`python -m lensh0.study.records OLD NEW` compares two such files.
"""

import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock

from helpers.files import InputError, check_version, write_text

FORMAT_VERSION = 1
# How the names of the long runs' sections and figures begin.
_LONG_RUNS = (
    *("benchmarks/", "experiments/long/", "free_sheet/", "hard_lenses/", "telescopes/"),
    *("lenstronomy_chain", "flexible_chain", "public_data", "survey/full", "survey_size_full"),
    *("real_", "mass_sheet/", "sheet_", "light_curves", "time_delays", "delays_"),
    *("sample", "default_network"),
)

# The first word that a number's path contains gives its absolute and relative tolerance.
# Another processor rounds differently, which changes the Monte Carlo draws of some lenses.
TOLERANCES = {
    "seconds": (math.inf, 0.0),
    "benchmarks": (math.inf, 0.0),
    "/n_": (2, 0.0),
    "std": (1e-4, 0.05),
    "h0": (0.15, 0.0),
    "bias": (0.002, 0.0),
    "accuracy": (0.002, 0.0),
    "coverage": (0.03, 0.0),
    "pull": (0.05, 0.0),
    "calibration": (0.01, 0.0),
    "": (1e-4, 0.05),
}


def folder_for(name: str, figures: Path) -> Path:
    """Where a section or a figure belongs: in the folder `figures`, or in long_runs beside it."""
    long = figures.name == "figures" and name.startswith(_LONG_RUNS)
    return figures.with_name("long_runs") if long else figures


def read_records(path: Path) -> dict[str, Any]:
    """The sections of a results.json. Those of figures/ come with those of long_runs/."""
    beside = folder_for("benchmarks/", path.parent) / path.name
    files = [file for file in (path, beside) if file.exists()] or [path]
    return {name: numbers for file in files for name, numbers in _sections(file).items()}


def _sections(path: Path) -> dict[str, Any]:
    try:
        content = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path}: not a readable file of results: {error}") from error
    check_version(path, "file of results", content.pop("format_version", None), FORMAT_VERSION)
    return content


def _rounded(value: Any) -> Any:
    """Nested numbers with five significant digits, and None for those that are not finite."""
    if isinstance(value, dict):
        return {str(key): _rounded(item) for key, item in value.items()}
    if isinstance(value, str):
        return value
    if not math.isfinite(value):
        return None
    return int(value) if value == int(value) else float(f"{value:.5g}")


def record(path: Path, section: str, numbers: dict[str, Any]) -> None:
    """Replace one section with nested dictionaries of numbers, and keep the others."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(".results.lock")):
        sections = (_sections(path) if path.exists() else {}) | {section: _rounded(numbers)}
        content = {"format_version": FORMAT_VERSION, **dict(sorted(sections.items()))}
        write_text(path, json.dumps(content, indent=1) + "\n")


def _leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, f"{path}/{key}")
    else:
        yield path, value


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The entries of `old` that `new` lacks, or holds beyond their TOLERANCES."""
    found = dict(_leaves(new))
    lines = []
    for path, before in _leaves(old):
        after = found.get(path, "nothing")
        absolute, relative = next(limits for word, limits in TOLERANCES.items() if word in path)
        numbers = isinstance(before, int | float) and isinstance(after, int | float)
        close = numbers and abs(after - before) <= absolute + relative * abs(before)
        if not (close or after == before or absolute == math.inf):
            lines.append(f"{path}: {before} became {after}")
    return lines


if __name__ == "__main__":
    changed = differences(*(read_records(Path(name)) for name in sys.argv[1:]))
    print("\n".join(changed) or "Every number is reproduced within its tolerance.")
    sys.exit(bool(changed))
