"""What is measured for one lens, and how it is kept in the cache."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from helpers.files import InputError
from lensh0.run.store import Format

MAX_DELAY = 365.0  # days: the default search spans a whole seasonal gap and the season beyond it
Status = Literal["ok", "flagged", "failed"]


@dataclass(frozen=True)
class Peak:
    """A peak of one delay's posterior: its mean and width in days, and its probability."""

    dt: float
    dt_err: float
    probability: float


@dataclass(frozen=True)
class Delay:
    """The days by which the curve `second` arrives after `first`.

    Attributes:
        dt, dt_err: the mean and standard deviation of the most probable peak; NaN if it failed.
        peaks: every peak of some weight, the most probable first.
        unrelated: the probability that the two curves show no common variations at any delay.
    """

    first: str
    second: str
    dt: float
    dt_err: float
    status: Status
    reason: str = ""
    peaks: tuple[Peak, ...] = ()
    unrelated: float = np.nan


@dataclass(frozen=True, eq=False, repr=False)
class LensDelays:
    """The time delays of one lens.

    Attributes:
        labels: the k curves that were fitted.
        pairs: the delay of each pair of the file's curves.
        samples: (n, k) equally weighted arrival times in days after the first curve's, from all the
            peaks. Where a curve may be unrelated, its share of the samples is spread evenly.
        peak: (n,) the joint peak that each sample is from.
        quasars: (peaks, k) in each peak, curves with one number show one quasar.
        covariance: (k, k) of the arrival times in days², within the peak of every `ok` delay.
        points: a row for each nightly point, with the best model's parts in magnitudes.
        parameters: the best model's other parameters, by name.
        failure: why the lens has no result, or "".
    """

    name: str
    labels: tuple[str, ...] = ()
    pairs: tuple[Delay, ...] = ()
    samples: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    peak: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    quasars: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), int))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    points: pd.DataFrame = field(default_factory=pd.DataFrame)
    parameters: dict[str, list[float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    failure: str = ""

    def __repr__(self) -> str:
        delays = []
        for pair in self.pairs:
            if pair.first == self.pairs[0].first:
                text = f"{pair.first}→{pair.second} {pair.dt:.1f} ± {pair.dt_err:.1f} d"
                delays.append(text if pair.status == "ok" else f"{text} ({pair.status})")
        return f"<LensDelays {self.name!r}: {self.failure or ', '.join(delays)}>"

    @property
    def file_labels(self) -> list[str]:
        """The sorted labels of all the file's curves, with those that were too short to fit."""
        return sorted({label for pair in self.pairs for label in (pair.first, pair.second)})

    @property
    def status(self) -> Status:
        """`ok` if every delay is, `failed` if the lens has no result, and otherwise `flagged`."""
        if self.failure:
            return "failed"
        return "ok" if all(pair.status == "ok" for pair in self.pairs) else "flagged"

    def delay(self, first: str, second: str) -> Delay:
        """The delay of `second` after `first`, in either order of the two labels."""
        for pair in self.pairs:
            if (pair.first, pair.second) == (first, second):
                return pair
            if (pair.second, pair.first) == (first, second):
                peaks = tuple(replace(peak, dt=-peak.dt) for peak in pair.peaks)
                return replace(pair, first=first, second=second, dt=-pair.dt, peaks=peaks)
        raise InputError(f"{self.name}: has no delay between {first!r} and {second!r}")


DELAYS_FILE = Format("file of delays", 2, LensDelays, (Delay, Peak))
