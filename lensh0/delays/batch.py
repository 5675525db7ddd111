"""Measure the light curves of many lenses, each on its own."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from helpers.failure import LensFailure
from helpers.files import InputError, code_digest, digest
from lensh0.delays.result import DELAYS_FILE, MAX_DELAY, LensDelays
from lensh0.inputs.entry import file_digest
from lensh0.inputs.light_curves import LightCurves, read_light_curves
from lensh0.run.cache import Cache
from lensh0.run.failures import Failure, attempt
from lensh0.run.threads import one_thread
from lensh0.run.workers import run_jobs

Source = Path | LightCurves
_LONGEST_SEARCH = 5000.0  # days


def check_settings(max_delay: float, seed: int) -> None:
    """Raise InputError unless a search can be made with these."""
    if not 1 <= max_delay <= _LONGEST_SEARCH:
        raise InputError(f"max_delay must be 1 to {_LONGEST_SEARCH:g} days, not {max_delay:g}")
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")


def _measure(name: str, source: Source, max_delay: float, seed: int) -> LensDelays:
    from lensh0.delays.measure import measure_lens  # only the workers need its kernels

    curves = read_light_curves(source) if isinstance(source, Path) else source
    try:
        with one_thread():
            return measure_lens(name, curves, np.random.default_rng(seed), max_delay)
    except LensFailure as failure:
        where = f"{source}: " if isinstance(source, Path) else ""
        raise LensFailure(f"{where}{failure}") from failure


def _for_worker(source: Source, is_remote: bool) -> Source:
    """The machines of a cluster need not see our files, so they get the curves themselves."""
    if not isinstance(source, Path):
        return source
    curves = attempt(read_light_curves, source) if is_remote else None
    return source.absolute() if curves is None or isinstance(curves, Failure) else curves


def fingerprint(name: str, source: Source, max_delay: float, seed: int) -> str:
    """A digest of a lens's name and data, and of the settings."""
    data = file_digest(source) if isinstance(source, Path) else source
    return digest(name, data, float(max_delay), seed)


def measure_many(
    lenses: Sequence[tuple[str, Source]],
    max_delay: float = MAX_DELAY,
    seed: int = 0,
    cache: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    isolate: bool = False,
) -> list[LensDelays]:
    """One result for each name and its file or curves, in order. A bad file fails only its lens.

    The folder `cache` keeps finished lenses. The other arguments are those of `measure_delays`.
    """
    check_settings(max_delay, seed)
    kept = Cache(cache / f"delays-{code_digest(__name__)[:16]}", DELAYS_FILE) if cache else None
    finished = run_jobs(
        _measure,
        [(name, _for_worker(source, bool(scheduler)), max_delay, seed) for name, source in lenses],
        "light curves",
        workers,
        scheduler,
        failed=lambda i, reason: LensDelays(lenses[i][0], failure=reason),
        isolate=isolate,
        cache=kept,
        keys=[fingerprint(*lens, max_delay, seed) for lens in lenses] if kept else (),
    )
    results = dict(finished)
    return [results[i] for i in range(len(lenses))]
