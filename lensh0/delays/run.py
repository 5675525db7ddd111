"""`measure_delays`: from the light curves of one lens or many to a folder of results."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import pandas as pd
from astropy.table import Table

from helpers import __version__
from helpers.files import InputError
from lensh0.delays.batch import Source, check_settings, fingerprint, measure_many
from lensh0.delays.measure import MAX_DELAY
from lensh0.inputs.light_curves import LightCurves, read_light_curves
from lensh0.outputs.delay_report import delay_report_text
from lensh0.outputs.delay_results import TABLES, TimeDelays
from lensh0.outputs.folder import SUMMARY_VERSION, claim, replacing, sole_writer
from lensh0.outputs.manifest import CACHE

Curves: TypeAlias = str | os.PathLike | pd.DataFrame | Table | LightCurves


def _source(name: str, curves: Curves) -> Source:
    """A path, or the curves of a table in memory, which is read just as a file would be."""
    if isinstance(curves, LightCurves):
        return curves
    if isinstance(curves, str | os.PathLike):
        return Path(curves)
    if not isinstance(curves, pd.DataFrame | Table):
        raise InputError(f"{name}: light curves are a file or a table, not {type(curves).__name__}")
    with TemporaryDirectory() as folder:
        path = Path(folder, "table")
        if isinstance(curves, Table):
            curves.write(path, format="ascii.ecsv")
        else:
            curves.to_csv(path, index=any(curves.index.names))
        try:
            return read_light_curves(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), f"the table of {name}")) from error


def _named(curves: Curves | Iterable[Curves] | Mapping[str, Curves]) -> list[tuple[str, Source]]:
    """Each lens's name and its source. A file's stem is its name."""
    if isinstance(curves, Mapping):
        pairs = [(str(name), each) for name, each in curves.items()]
    else:
        several = isinstance(curves, Iterable) and not isinstance(curves, Curves)
        listed: list[Any] = list(curves) if several else [curves]  # type: ignore[arg-type]
        pairs = [
            (Path(x).stem if isinstance(x, str | os.PathLike) else f"lens{i + 1}", x)
            for i, x in enumerate(listed)
        ]
    if not pairs:
        raise InputError("no light curves were given")
    seen: dict[str, Source] = {}
    for name, each in pairs:
        name = name.encode(errors="replace").decode()  # a file's name need not be valid text
        if name in seen:
            raise InputError(f"{each}: its lens would be named {name!r}, as is {seen[name]}'s")
        seen[name] = _source(name, each)
    return list(seen.items())


def _claim(out: Path, inputs: list[Path], digest: str, overwrite: bool) -> None:
    """Raise InputError if the results would replace an input, or unasked those of another run."""
    for path in inputs:
        if path.resolve() in [(out / name).resolve() for name in TABLES]:
            raise InputError(f"{path}: the results would replace this input; choose another --out")
    claim(out, inputs, digest, overwrite, ["samples"])


def measure_delays(
    curves: Curves | Iterable[Curves] | Mapping[str, Curves],
    out: str | Path | None = None,
    *,
    max_delay: float = MAX_DELAY,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> TimeDelays:
    """Measure the time delays between the images of each lens, with no starting guess.

    Args:
        curves: one lens's light curves, as a file or a pandas or astropy table; a list of them; or
            a mapping of them by name. A file's stem names its lens.
        out: the folder for the tables, the report and the cache. Without it nothing is written.
        max_delay: days; the search covers every delay up to this, of either sign.
        seed: with a lens's name, it fixes every random number.
        workers: local processes, by default one a core.
        scheduler: the address of a Dask scheduler to run on instead.
        overwrite: whether to replace the results of other inputs or settings in `out`.

    Returns:
        The delays, with their covariance, samples and figures. A bad file fails only its own lens.
    """
    check_settings(max_delay, seed)
    lenses = _named(curves)
    if out is None:
        return TimeDelays(measure_many(lenses, max_delay, seed, None, workers, scheduler))
    out, inputs = Path(out), [source for _, source in lenses if isinstance(source, Path)]
    prints = sorted(fingerprint(*lens, max_delay, seed) for lens in lenses)
    digest = hashlib.sha256("".join(prints).encode()).hexdigest()
    with sole_writer(out):
        _claim(out, inputs, digest, overwrite)
        results = TimeDelays(measure_many(lenses, max_delay, seed, out / CACHE, workers, scheduler))
        summary = {
            "format_version": SUMMARY_VERSION,
            "version": __version__,
            "command": "delays",
            "digest": digest,
            "settings": {"max_delay": max_delay, "seed": seed},
            "n_lenses": len(results),
            "n_failed": sum(lens.status == "failed" for lens in results),
            "n_delays": sum(len(lens.pairs) for lens in results),
            "delays": results.counts,
        }
        report = delay_report_text(results, summary)
        with replacing(out, inputs, json.dumps(summary, indent=1) + "\n", digest) as folder:
            for name, text in results.files():
                folder.write(name, text)
            folder.write("report.html", report)
    return TimeDelays(results.lenses, folder.notices)
