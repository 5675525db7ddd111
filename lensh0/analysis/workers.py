"""Sharing lenses among the workers: the slowest first, and with a forecast of a long run's time."""

import os
import sys
import time
from collections.abc import Callable, Mapping

from tqdm.auto import tqdm

from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.lenses import POWER_LAW_FAMILY
from lensh0.inputs.entry import Entry
from lensh0.inputs.observation import Observation
from lensh0.run.cache import Cache
from lensh0.run.workers import default_workers, run_jobs

_SECONDS_PER_SQUARED_PIXEL = 4e-7  # of one core, from the fits of six real lenses
_MOST_PIXELS = 240**2  # that the fit keeps of a larger image
_SECOND_FAMILY = 2.0  # the time of both families of mass, over the power law's
_LONG = 60.0  # seconds, from which a run says how long it takes
_MISJUDGED = 2.0  # factor by which the first estimate may miss before it is corrected


def fit_seconds(lens: Observation | Entry, mass: str) -> float:
    """Roughly the time of a lens's pixel fit on one core. No file is opened."""
    if isinstance(lens, Observation):
        pixels = [band.image.size for band in (lens, *lens.bands)]
    else:
        images = (source.path for row in (lens, *lens.bands) for _, source in row.sources[:1])
        pixels = [os.path.getsize(path) // 4 for path in images if os.path.isfile(path)]
    families = 1 if mass == POWER_LAW_FAMILY else _SECOND_FAMILY
    return _SECONDS_PER_SQUARED_PIXEL * families * sum(min(n, _MOST_PIXELS) ** 2 for n in pixels)


def _in_words(seconds: float) -> str:
    if seconds > 5400:
        return f"about {seconds / 3600:.1f} hours"
    return f"about {round(seconds / 60)} minutes" if seconds >= 90 else "about a minute"


class Forecast:
    """The time of some fits: first from their `costs` in seconds, and then from their pace."""

    def __init__(self, costs: Mapping[int, float]) -> None:
        self._costs = dict(costs)
        self._whole = sum(costs.values())
        self._done = 0.0
        self._announced = 0.0
        self._start = time.monotonic()

    def announce(self, workers: int) -> None:
        """Say what the costs suggest, if that is long."""
        seconds = max([self._whole / workers, *self._costs.values()])
        if seconds > _LONG:
            self._say(seconds, f"the pixel fit will take {_in_words(seconds)}")

    def finished(self, i: int) -> None:
        """Count lens i, and correct the forecast if the run's pace is very different."""
        self._done += self._costs.pop(i, 0.0)
        elapsed = time.monotonic() - self._start
        if elapsed < _LONG or not self._done:
            return
        seconds = elapsed * self._whole / self._done
        is_close = seconds / _MISJUDGED < self._announced < seconds * _MISJUDGED
        if seconds - elapsed > _LONG and not is_close:
            rest = _in_words(seconds - elapsed)
            self._say(seconds, f"at this pace the remaining pixel fits take {rest}")

    def _say(self, seconds: float, words: str) -> None:
        self._announced = seconds
        advice = "--method auto is quicker: it fits only the lenses that the survey network flags"
        tqdm.write(f"note: {words}. {advice}", file=sys.stderr)


def run_lenses(
    function: Callable[..., Outcome],
    jobs: Mapping[int, tuple],
    method: str,
    mass: str,
    cache: Cache | None,
    workers: int | None,
    scheduler: str | None,
    isolate: bool,
) -> dict[int, Outcome]:
    """The outcome of each job, by its row. A job's first two arguments are its lens and its key."""
    costs = {}
    if method != "bnn":
        for row, (lens, key, *_) in jobs.items():
            if not cache or key not in cache:
                costs[row] = fit_seconds(lens, mass)
    rows = sorted(jobs, key=lambda row: -costs.get(row, 0))  # so that no worker ends alone
    forecast = Forecast(costs if method == "fit" else {})
    if not scheduler:  # whose number of workers is not known
        forecast.announce(workers or default_workers(len(costs)))
    finished = run_jobs(
        function,
        [jobs[row] for row in rows],
        f"lenses ({method})",
        workers,
        scheduler,
        failed=lambda i, reason: Outcome(jobs[rows[i]][0].name, "failed", reason),
        isolate=isolate,
        cache=cache,
        keys=[jobs[row][1] for row in rows],
    )
    outcomes = {}
    for i, outcome in finished:
        forecast.finished(rows[i])
        outcomes[rows[i]] = outcome
    return outcomes
