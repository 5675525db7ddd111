"""Telling the user early how long a run of pixel fits will take."""

import sys
import time
from collections.abc import Mapping

from tqdm.auto import tqdm

from lensh0.cosmology.lenses import POWER_LAW_FAMILY

_SECONDS_PER_SQUARED_PIXEL = 3e-7  # of one core, from the fits of six real lenses
_MOST_PIXELS = 240**2  # that the fit keeps of a larger image
_SECOND_FAMILY = 1.4  # the time of both families of mass, over the power law's
_LONG = 60.0  # seconds, from which a run says how long it takes
_MISJUDGED = 2.0  # factor by which the first estimate may miss before it is corrected


def _in_words(seconds: float) -> str:
    if seconds > 5400:
        return f"about {seconds / 3600:.1f} hours"
    return f"about {round(seconds / 60)} minutes" if seconds >= 90 else "about a minute"


class Forecast:
    """The time of some fits: first from the sizes of their images, and then from their pace.

    `pixels` holds the number of pixels in each band of each lens, by the lens's index.
    """

    def __init__(self, pixels: Mapping[int, list[int]], mass: str) -> None:
        rate = _SECONDS_PER_SQUARED_PIXEL * (1 if mass == POWER_LAW_FAMILY else _SECOND_FAMILY)
        self._costs = {
            i: rate * sum(min(n, _MOST_PIXELS) ** 2 for n in bands) for i, bands in pixels.items()
        }
        self._whole, self._done = sum(self._costs.values()), 0.0
        self._start, self._announced = time.monotonic(), 0.0

    def announce(self, workers: int) -> None:
        """Say what the images' sizes suggest, if that is long."""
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
