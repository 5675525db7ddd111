"""`lensh0 delays`. Heavy imports wait until it runs, so that --help is quick."""

from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from helpers.files import InputError

_LISTED = 20  # delays that are printed


def delays(
    files: Annotated[list[Path], Argument(help="Tables of light curves, one for each lens.")],
    out: Annotated[Path, Option(help="Folder to write to.")],
    max_delay: Annotated[float, Option(help="Longest delay to search for, in days.")] = 365,
    seed: Annotated[int, Option(min=0, help="Fixes every random number.")] = 0,
    workers: Annotated[
        int | None, Option(min=1, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[str | None, Option(help="Address of a Dask scheduler to run on.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace earlier results.")] = False,
) -> None:
    """Measure time delays from light curves."""
    from lensh0.delays.run import measure_delays
    from lensh0.outputs.notation import with_uncertainty

    try:
        results = measure_delays(
            files,
            out,
            max_delay=max_delay,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
        )
    except (InputError, OSError, BrokenExecutor) as error:
        typer.echo(f"error: {error}", err=True)
        misplaced = InputError | PermissionError | NotADirectoryError | FileExistsError
        raise typer.Exit(2 if isinstance(error, misplaced) else 1) from error
    rows = results.table.to_dict("records")
    for good in (True, False):
        chosen = [row for row in rows if (row["status"] == "ok") == good]
        for row in chosen[:_LISTED]:
            pair = f", {row['second']!r} after {row['first']!r}" if row["first"] else ""
            text = row["reason"] or f"{with_uncertainty(row['dt'], row['dt_err'])} days"
            typer.echo(f"{row['status']}: {row['name']!r}{pair}: {text}", err=not good)
        if len(chosen) > _LISTED:
            typer.echo(f"... and {len(chosen) - _LISTED} more in delays.csv", err=not good)
    for notice in results.notices:
        typer.echo(f"note: {notice}", err=True)
    counts = results.counts
    typer.echo(
        f"{counts['ok']} ok, {counts['flagged']} flagged and {counts['failed']} failed. "
        f"See {out / 'report.html'}"
    )
    if not counts["ok"] + counts["flagged"]:
        raise typer.Exit(1)
