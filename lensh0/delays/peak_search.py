"""Find every peak of the delays' posterior, with no starting guess.

The images join one at a time, each by a scan of all delays against those before it. Then each is
scanned again against all the others. The highest points of every scan are climbed with the other
parameters free, so a rival peak gets the microlensing that suits it. The last rivals are models in
which some images show another quasar.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.signal import find_peaks

from lensh0.delays.fitting import Fit, maximise
from lensh0.delays.model import PRIORS, Model

# The others stay as the fit of unrelated quasars left them, and so favour no delay.
VARIED = tuple(
    name
    for name in PRIORS
    if name not in ("setup_noise_scale", "noise_floor", "shared_noise", "delay")
)

_STEP = 1.0  # days, a scan's step at no delay
_GROWTH = 0.015  # the share of the delay that is added to that step
# Errors that two images share on one night mimic only a short delay. Beyond this many days they
# are taken as independent, since the filter would have to remember every night in between.
_NEAR = 50.0
_CLIMBED = 4  # peaks of each scan
_HOPELESS = 15.0  # in log probability below the best peak
_WEAK = 30.0  # in log evidence: a bond between two groups of images that is worth a scan of its own
_STRONG_MICROLENSING = 0.2  # mag
_WEAK_RED_NOISE = 0.002  # mag
_SWEEPS = 3  # the most times that every image is scanned again
# Peaks are weighed by a prior of 1 / (this many days + the wait) for each wait between two images'
# arrivals. Lenses' delays are spread about evenly in their logarithm (Oguri & Marshall 2010).
_SHORT_DELAY = 20.0
_OTHER_QUASAR = 0.2  # the prior odds of each further quasar

Images = tuple[int, ...]


def _grouped(labels: Sequence[int]) -> Images:
    """For each image, the first that has the same label."""
    return tuple(labels.index(label) for label in labels)


def _detached(quasars: Images, moved: Images) -> Images:
    """The same quasars, but with the `moved` images showing one of their own."""
    return _grouped([-1 if k in moved else quasar for k, quasar in enumerate(quasars)])


def _images_of(quasar: int, quasars: Images) -> list[int]:
    return [k for k, shown in enumerate(quasars) if shown == quasar]


def _splits(quasars: Images) -> Iterator[Images]:
    """The smaller side of each way to part the images of one quasar in two."""
    for quasar in sorted(set(quasars)):
        group = _images_of(quasar, quasars)
        for size in range(1, len(group) // 2 + 1):
            # Equal halves would each come up twice, so the first image stays where it is.
            movable = group[1:] if 2 * size == len(group) else group
            yield from combinations(movable, size)


def _grid(max_delay: float) -> np.ndarray:
    """The delays of a scan in days, from −max_delay to max_delay."""
    steps = np.arange(np.log1p(max_delay * _GROWTH / _STEP) / _GROWTH)
    half = np.append(_STEP / _GROWTH * np.expm1(_GROWTH * steps), max_delay)
    return np.concatenate([-half[:0:-1], half])


def _is_same_peak(fit: Fit, delays: np.ndarray, tolerance: float) -> bool:
    """Whether `delays` lie within 2σ of the fit's, with `tolerance` days added to each σ."""
    offset = delays - fit.delays
    offset -= offset[list(fit.model.quasars)]
    covariance = fit.delay_covariance + tolerance**2 * np.eye(len(offset))
    return bool(offset @ np.linalg.solve(covariance, offset) < 4)


class Search:
    """The search of one lens's delays.

    Args:
        unrelated: the fit of each image as a quasar of its own, from `fit_noise`.
        max_delay: days; the scans cover every delay up to this, of either sign.
    """

    def __init__(self, unrelated: Fit, max_delay: float) -> None:
        self._unrelated = unrelated
        self._max_delay = max_delay
        self._models: dict[tuple[Images, Images], Model] = {}
        self._at = unrelated.model.indices("delay")

    def log_evidence(self, fit: Fit) -> float:
        """The log of a peak's posterior probability, up to a constant."""
        quasars = np.array(fit.model.quasars)
        total = fit.log_mass + (len(set(quasars)) - 1) * np.log(_OTHER_QUASAR)
        for quasar in set(quasars):
            waits = np.diff(np.sort(fit.delays[quasars == quasar]))
            total -= np.log((_SHORT_DELAY + waits) * np.log1p(self._max_delay / _SHORT_DELAY)).sum()
            total -= math.lgamma(len(waits) + 2)  # the orders in which the images may arrive
        return float(total)

    def peaks(self) -> list[Fit]:
        """The posterior's peaks and the rivals with several quasars, by falling evidence."""
        peaks = self._joined()
        for _ in range(_SWEEPS):
            best = peaks[0]
            rivals = self._rivals(best)
            for moved in _splits(best.model.quasars):
                rival = rivals[_detached(best.model.quasars, moved)]
                if len(moved) == 1 or self.log_evidence(rival) > self.log_evidence(best) - _WEAK:
                    self._add_peaks(peaks, best.model.quasars, peaks[0].parameters, moved)
            if self.log_evidence(peaks[0]) < self.log_evidence(best) + 1:
                break
        found = (fit for fit in [*peaks, *rivals.values()] if np.isfinite(fit.information).all())
        return sorted(found, key=self.log_evidence, reverse=True)

    def _model(self, quasars: Images, delays: np.ndarray) -> Model:
        """The model for delays near these. Errors that it does not share cost it nothing."""
        noise = self._unrelated.model
        order = np.argsort(delays)
        clusters = np.zeros(len(delays), int)
        if noise.n_shared:
            clusters[order[1:]] = np.cumsum(np.diff(delays[order]) > _NEAR)
        sharing = _grouped(clusters.tolist())
        key = quasars, sharing
        if key not in self._models:
            parted = Model(noise.data, noise.n_shared, noise.quasars, sharing)
            offset = self._unrelated.log_probability
            offset -= parted.log_probability(self._unrelated.parameters)
            self._models[key] = Model(noise.data, noise.n_shared, quasars, sharing, offset)
        return self._models[key]

    def _climb(self, quasars: Images, start: np.ndarray, give_up: float = -np.inf) -> Fit:
        start = start.copy()
        start[self._at] -= start[self._at][list(quasars)]
        model = self._model(quasars, start[self._at])
        free = np.concatenate([model.indices(*VARIED), model.free_delays])
        fit = maximise(model, start, free, give_up=give_up)
        nearer = self._model(quasars, fit.delays)
        if nearer is not model:  # the climb crossed _NEAR
            return maximise(nearer, fit.parameters, free, give_up=give_up)
        return fit

    def _scan(self, quasars: Images, start: np.ndarray, moved: Images) -> np.ndarray:
        """The parameters at the highest peaks, as the `moved` images shift against the rest."""
        rest = [k for k in _images_of(quasars[moved[0]], quasars) if k not in moved]
        moving, fixed = start[self._at[list(moved)]], start[self._at[rest]]  # their arrival times
        shifts = _grid(self._max_delay) + np.median(fixed) - np.median(moving)
        longest = abs(shifts[:, None] + np.subtract.outer(moving, fixed).ravel()).max(axis=1)
        shifts = shifts[longest <= max(self._max_delay, longest.min()) + 1e-9]
        points = np.tile(start, (len(shifts), 1))
        points[:, self._at[list(moved)]] += shifts[:, None]
        points[:, self._at] -= points[:, self._at[list(quasars)]]
        values = np.array(
            [self._model(quasars, point[self._at]).log_probability(point) for point in points]
        )
        peaks = find_peaks(np.pad(values, 1, constant_values=-np.inf), prominence=1.0)[0] - 1
        heights = values - np.log(_SHORT_DELAY + abs(shifts + np.median(moving) - np.median(fixed)))
        return points[peaks[np.argsort(-heights[peaks])][:_CLIMBED]]

    def _add_peaks(
        self,
        peaks: list[Fit],
        quasars: Images,
        start: np.ndarray,
        moved: Images,
        again: bool = False,
    ) -> None:
        """Scan the `moved` images, and add the new peaks; with `again`, climb known ones too."""
        for point in self._scan(quasars, start, moved):
            if not again and any(_is_same_peak(peak, point[self._at], _STEP / 2) for peak in peaks):
                continue
            best = max((peak.log_probability for peak in peaks), default=-np.inf)
            fit = self._climb(quasars, point, best - _HOPELESS)
            twins = [peak for peak in peaks if _is_same_peak(peak, fit.delays, _STEP / 10)]
            if all(fit.log_probability > twin.log_probability for twin in twins):
                peaks[:] = [fit, *(peak for peak in peaks if peak not in twins)]
        peaks.sort(key=self.log_evidence, reverse=True)

    def _joined(self) -> list[Fit]:
        """Peaks with one quasar for all the images, which join it from the most precise down.

        A curve alone does not tell the quasar's variations from its own. So the first two images
        are also scanned with the fast variations given to the quasar, and with strong microlensing.
        """
        model, fitted = self._unrelated.model, self._unrelated.parameters
        weights = np.bincount(model.data.image, 1 / model.process(fitted).noise)
        first, *later = np.argsort(-weights).tolist()
        rough = fitted.copy()
        rough[model.at["red_noise_rms"]] = np.log(_WEAK_RED_NOISE)
        rough[model.at["microlensing_rms"]] = np.log(_STRONG_MICROLENSING)
        rough[model.at["microlensing_timescale"]] = PRIORS["microlensing_timescale"][0] + 1
        free = model.indices("quasar_rms", "quasar_timescale", "quasar_smoothing", "gain")
        starts = [fitted, maximise(model, rough, free, steps=5).parameters]
        quasars = model.quasars
        for image in later:
            labels = list(quasars)
            labels[image] = quasars[first]
            quasars = _grouped(labels)
            peaks: list[Fit] = []
            for start in starts:
                self._add_peaks(peaks, quasars, start, (image,), again=True)
            starts = [peaks[0].parameters]
        return peaks

    def _rivals(self, best: Fit) -> dict[Images, Fit]:
        """Fits with more than one quasar. One that rivals the best is split further."""
        found: dict[Images, Fit] = {}
        waiting = [best]
        top = best
        while waiting:
            fit = waiting.pop()
            for moved in _splits(fit.model.quasars):
                quasars = _detached(fit.model.quasars, moved)
                if quasars in found:
                    continue
                starts = [fit.parameters]
                if quasars == self._unrelated.model.quasars:
                    starts.append(self._unrelated.parameters)
                give_up = top.log_probability - _WEAK
                climbs = (self._climb(quasars, start, give_up) for start in starts)
                found[quasars] = rival = max(climbs, key=self.log_evidence)
                if self.log_evidence(rival) > self.log_evidence(top) - _HOPELESS / 3:
                    waiting.append(rival)
                top = max(top, rival, key=self.log_evidence)
        return found
