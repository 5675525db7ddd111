"""`measure_delays`: from the light curves of one lens or many to a folder of results."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from helpers import __version__
from helpers.files import InputError, digest
from lensh0.delays.batch import Source, check_settings, fingerprint, measure_many
from lensh0.delays.delay_report import delay_report_text
from lensh0.delays.delay_tables import TABLES, TimeDelays
from lensh0.delays.result import MAX_DELAY
from lensh0.inputs.light_curves import LightCurves, read_light_curves
from lensh0.run.folder import Command, results_folder

if TYPE_CHECKING:
    import pandas as pd
    from astropy.table import Table

DELAYS = Command("delays", (*TABLES, "report.html"), ("samples",))
Curves: TypeAlias = "str | os.PathLike | pd.DataFrame | Table | LightCurves"


def _is_table(curves: object) -> bool:
    """Whether it is a pandas or an astropy table, without the slow import of either."""
    return hasattr(curves, "itertuples") or hasattr(curves, "itercols")


def _source(name: str, curves: Curves) -> Source:
    """A path, or the curves of a table in memory."""
    if isinstance(curves, LightCurves):
        return curves
    if isinstance(curves, str | os.PathLike):
        return Path(curves)
    if not _is_table(curves):
        raise InputError(f"{name}: light curves are a file or a table, not {type(curves).__name__}")
    return read_light_curves(curves, f"the table of {name}")


def _with_names(curves: Any) -> list[tuple[str, Curves]]:
    """Each lens's name and its curves. A file's stem is its name."""
    if isinstance(curves, Mapping):
        return [(str(name), lens) for name, lens in curves.items()]
    if isinstance(curves, str) or _is_table(curves) or not isinstance(curves, Iterable):
        curves = [curves]
    return [
        (Path(lens).stem if isinstance(lens, str | os.PathLike) else f"lens{number}", lens)
        for number, lens in enumerate(curves, start=1)
    ]


def _sources(curves: Any) -> list[tuple[str, Source]]:
    """Each lens's name, which must be unique, and its source."""
    sources: dict[str, Source] = {}
    for name, lens in _with_names(curves):
        name = name.encode(errors="replace").decode()  # a file's name need not be valid text
        if name in sources:
            raise InputError(f"{lens}: its lens would be named {name!r}, as is {sources[name]}'s")
        sources[name] = _source(name, lens)
    if not sources:
        raise InputError("no light curves were given")
    return list(sources.items())


def measure_delays(
    curves: "Curves | Iterable[Curves] | Mapping[str, Curves]",
    out: str | Path | None = None,
    *,
    max_delay: float = MAX_DELAY,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    isolate: bool = False,
) -> TimeDelays:
    """Measure the time delays between the images of each lens, with no starting guess.

    Args:
        curves: one lens's light curves, as a file or a pandas or astropy table; a list of them; or
            a mapping of them by name. A file's stem names its lens.
        out: the folder for the tables, the report and the cache. Without it nothing is written.
        max_delay: days; the search covers every delay up to this, of either sign.
        seed: it fixes every random number.
        workers: local processes, by default one for each core. 1 means this process itself.
        scheduler: the address of a Dask scheduler to run on instead.
        overwrite: whether to replace the results of other inputs or settings in `out`.
        isolate: whether even one worker is a separate process, so that a crash fails only its lens.

    Returns:
        The delays, with their covariance, samples and figures. A bad file fails only its own lens.
    """
    check_settings(max_delay, seed)
    lenses = _sources(curves)
    if out is None:
        return TimeDelays(measure_many(lenses, max_delay, seed, None, workers, scheduler, isolate))
    inputs = [source for _, source in lenses if isinstance(source, Path)]
    run = digest(sorted(fingerprint(*lens, max_delay, seed) for lens in lenses))
    with results_folder(Path(out), DELAYS, run, inputs, overwrite) as folder:
        measured = measure_many(lenses, max_delay, seed, folder.cache, workers, scheduler, isolate)
        results = TimeDelays(measured)
        summary = {
            "version": __version__,
            "command": "delays",
            "digest": run,
            "settings": {"max_delay": max_delay, "seed": seed},
            "n_lenses": len(results),
            "n_failed": sum(lens.status == "failed" for lens in results),
            "n_delays": sum(len(lens.pairs) for lens in results),
            "delays": results.counts,
        }
        for name, text in results.files():
            if name in TABLES:
                folder.write(name, text)
            else:  # the light curves themselves may lie in samples/
                folder.write_or_beside(name, text)
        folder.write("report.html", delay_report_text(results, summary))
        written = folder.publish(summary, failed=summary["n_failed"] == len(results))
    return TimeDelays(measured, folder.notices, written)
