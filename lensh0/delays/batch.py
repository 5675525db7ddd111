"""Measure many lenses, each on its own: the workers and the cache."""

import hashlib
import logging
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from helpers.failure import LensFailure
from helpers.files import InputError, code_digest
from lensh0.analysis.workers import run_jobs, worth_workers
from lensh0.delays.images import ImageDelays, image_delays
from lensh0.delays.measure import MAX_DELAY, measure_lens
from lensh0.delays.result import LensDelays, load_delays, save_delays
from lensh0.inputs.light_curves import LightCurves, read_light_curves
from lensh0.outputs.names import lens_rng

log = logging.getLogger(__name__)
Source = Path | LightCurves
_LONGEST_SEARCH = 5000.0  # days


def check_settings(max_delay: float, seed: int) -> None:
    """Raise InputError unless a search can be made with these."""
    if not 1 <= max_delay <= _LONGEST_SEARCH:
        raise InputError(f"max_delay must be 1 to {_LONGEST_SEARCH:g} days, not {max_delay:g}")
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")


def _read(name: str, source: Source) -> LightCurves | LensDelays:
    try:
        return source if isinstance(source, LightCurves) else read_light_curves(source)
    except InputError as error:
        return LensDelays(name, failure=str(error))


def _measure(name: str, source: Source, max_delay: float, seed: int) -> LensDelays:
    """A lens's delays, or the cause of its failure. One thread keeps the rounding the same."""
    where = f"{source}: " if isinstance(source, Path) else ""
    try:
        if isinstance(curves := _read(name, source), LensDelays):
            return curves
        with (
            threadpool_limits(1),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            return measure_lens(name, curves, lens_rng(name, seed), max_delay)
    except LensFailure as error:
        cause = str(error)
    except np.linalg.LinAlgError as error:
        cause = f"the calculation broke down on these data: {error}"
    except Exception as error:  # the other lenses' results are still wanted
        log.error("lensh0 failed on the light curves of %r", name, exc_info=True)
        cause = f"a bug in lensh0; please report it ({type(error).__name__}: {error})"
    return LensDelays(name, failure=where + cause)


def fingerprint(name: str, source: Source, max_delay: float, seed: int) -> str:
    """The SHA-256 of a lens's name and data, and of the settings."""
    digest = hashlib.sha256(ascii((name, float(max_delay), seed)).encode())
    if isinstance(source, LightCurves):
        digest.update(source.table().to_csv().encode(errors="replace"))
    elif source.is_file():
        with suppress(OSError), source.open("rb") as file:  # its reader will give the cause
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def measure_many(
    lenses: Sequence[tuple[str, Source]],
    max_delay: float = MAX_DELAY,
    seed: int = 0,
    cache: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[LensDelays]:
    """One result for each name and its file or curves, in order. A bad file fails only its lens.

    A lens's name and the seed fix its random numbers. The folder `cache` keeps finished lenses
    under a digest of their data, the settings and the code.
    """
    check_settings(max_delay, seed)
    results, paths = dict[int, LensDelays](), []
    if cache is not None:
        folder = cache / f"delays-{code_digest(__name__)[:16]}"
        paths = [folder / f"{fingerprint(*lens, max_delay, seed)[:32]}.npz" for lens in lenses]
    for i, path in enumerate(paths):
        with suppress(InputError):  # missing or damaged: do it again
            results[i] = load_delays(path)
    jobs, left = [], []
    for i, (name, source) in enumerate(lenses):
        if i in results:
            continue
        # The machines of a cluster need not see our files.
        sent = _read(name, source) if scheduler else source
        if isinstance(sent, LensDelays):
            results[i] = sent
        else:
            jobs.append(
                (name, sent.absolute() if isinstance(sent, Path) else sent, max_delay, seed)
            )
            left.append(i)

    def crashed(j: int) -> LensDelays:
        cause = "its worker died again and again, perhaps for lack of memory; use fewer --workers"
        return LensDelays(jobs[j][0], failure=cause)

    isolate = workers is None and worth_workers(len(jobs))
    for j, result in run_jobs(_measure, jobs, "light curves", workers, scheduler, crashed, isolate):
        results[left[j]] = result
        if paths and not result.failure:
            save_delays(result, paths[left[j]])
    return [results[i] for i in range(len(lenses))]


def delays_of_images(
    path: str | Path,
    labels: Mapping[str, str | None] | None = None,
    max_delay: float = MAX_DELAY,
    seed: int = 0,
    cache: Path | None = None,
) -> ImageDelays:
    """Measure a file in this process, as `lensh0 delays` would, and return its `image_delays`."""
    path = Path(path)
    (lens,) = measure_many([(path.stem, path)], max_delay, seed, cache, workers=1)
    return image_delays(lens, labels)
