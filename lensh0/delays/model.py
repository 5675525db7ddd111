"""The probability of a lens's light curves, given the delays and the other parameters.

The magnitude of image k at time t is

    gain_k quasar(t − delay_k) + microlensing_k(t) + red noise_k(t) + zero point + noise.

The quasar is a damped random walk smoothed over a second timescale. That family runs from the plain
walk to a differentiable process, so marginalising the timescale marginalises the kernel. The
microlensing is slow and smooth. The red noise is a walk of weeks, which stands for fast
microlensing and for drifts of the photometry. The noise of one night is correlated between images.
"""

from dataclasses import dataclass

import numpy as np

from lensh0.delays import kalman

# Normal priors, as (mean, standard deviation). All but the last three are of a natural logarithm.
PRIORS = {
    "quasar_rms": (np.log(0.2), 1.0),  # mag
    "quasar_timescale": (np.log(300), 1.2),  # days
    "quasar_smoothing": (np.log(2), 2.0),  # days
    "microlensing_rms": (np.log(0.05), 1.3),  # mag, for each image
    "microlensing_timescale": (np.log(700), 1.0),  # days
    "red_noise_rms": (np.log(0.005), 1.3),  # mag, for each image
    "red_noise_timescale": (np.log(20), 1.0),  # days
    "gain": (0.0, 0.3),  # for each image: light of the lens or the host dilutes its variations
    "filter_gain": (0.0, 0.3),  # for each filter but the first: quasars vary more in the blue
    "noise_scale": (0.0, 0.5),  # for each image, on its stated uncertainties
    "setup_noise_scale": (0.0, 0.3),  # for each image with each telescope and filter
    "noise_floor": (np.log(0.3), 1.2),  # for each image, in units of its median uncertainty
    "filter_lag": (0.0, 3.0),  # days, for each filter but the first: the disc's reverberation
    "shared_noise": (0.0, 1.0),  # for each image and shared error, in units of its own noise
    "delay": (0.0, np.inf),  # days, for each image
}
_ZERO_POINT_RMS = 1.0  # mag, about the median of an image's points with one telescope and filter
_SEEING_RMS = 0.03  # mag for one standard deviation of the seeing
_FREE_GAIN = 1.0  # the width of the gain's prior where the images' total fluxes are unknown
# The columns of a process's terms.
QUASAR = slice(0, 2)
MICROLENSING = slice(2, 4)
RED_NOISE = 4
ZERO_POINT = 5  # the seeing and the shared errors follow, where there are any


@dataclass(frozen=True, eq=False)
class Photometry:
    """A lens's n points as the model takes them, sorted by image, filter and time.

    Attributes:
        time: (n,) days.
        value, error: (n,) magnitudes about each zero point, and their stated uncertainties.
        image, filter: (n,) indices.
        zero_point: (n,) an index for each image with each telescope and filter.
        night: (n,) an index for each night with each telescope and filter.
        outlier_variance: (n,) mag², added to the noise of outliers.
        seeing: (n,) in standard deviations from its mean, or None if its effect is not fitted.
        relative: whether the values are scaled differences of flux, and not magnitudes.
    """

    time: np.ndarray
    value: np.ndarray
    error: np.ndarray
    image: np.ndarray
    filter: np.ndarray
    zero_point: np.ndarray
    night: np.ndarray
    outlier_variance: np.ndarray
    seeing: np.ndarray | None = None
    relative: bool = False

    @property
    def n_images(self) -> int:
        """The number of curves."""
        return int(self.image[-1]) + 1


def _smoothed_walk(variance: np.ndarray, slow: float, fast: float) -> tuple:
    """The amplitudes of exp(−t / slow) and exp(−t / fast) in a smoothed walk's covariance."""
    return variance * slow / (slow - fast), -variance * fast / (slow - fast)


def _counts(data: Photometry, n_shared: int) -> list[int]:
    """How many parameters there are of each kind in PRIORS."""
    k = data.n_images
    zero_points = data.zero_point.max() + 1
    per_image = ("microlensing_rms", "red_noise_rms", "gain", "noise_scale", "noise_floor", "delay")
    counts = dict.fromkeys(per_image, k)
    counts["shared_noise"] = k * n_shared
    counts["filter_gain"] = counts["filter_lag"] = data.filter.max()
    counts["setup_noise_scale"] = zero_points if zero_points > k else 0
    return [counts.get(name, 1) for name in PRIORS]


class Model:
    """The posterior of a vector of parameters, whose parts `at` locates by the names of PRIORS.

    Args:
        data: the points.
        n_shared: the number of independent errors that the images share on each night.
        quasars: for each image, the first image that shows the same quasar. Images of different
            quasars are unrelated, which is the limit of a very long delay.
        sharing: for each image, the first image with which it shares errors; by default all do.
        offset: a constant that is added to the log probability.
    """

    def __init__(
        self,
        data: Photometry,
        n_shared: int,
        quasars: tuple[int, ...],
        sharing: tuple[int, ...] | None = None,
        offset: float = 0.0,
    ) -> None:
        self.data = data
        self.n_shared = n_shared
        self.quasars = quasars
        self.offset = offset
        counts = _counts(data, n_shared)
        ends = zip(PRIORS, np.cumsum(counts).tolist(), counts, strict=True)
        self.at = {name: slice(end - count, end) for name, end, count in ends}
        self.prior_mean, self.prior_std = np.repeat(list(PRIORS.values()), counts, axis=0).T.copy()
        if data.relative:
            self.prior_std[self.at["gain"]] = _FREE_GAIN

        k = data.n_images
        self._typical_error = np.array([np.median(data.error[data.image == i]) for i in range(k)])
        self._image_of_zero_point = data.image[np.unique(data.zero_point, return_index=True)[1]]

        # The terms of the process. First come five sets of k that decay: the quasars' two, the
        # microlensing's two, and the red noise. The rest are constants.
        zero_points = data.zero_point.max() + 1
        nights = data.night.max() + 1
        quasar = np.array(quasars)[data.image]
        columns = [quasar, k + quasar, *(j * k + data.image for j in (2, 3, 4))]
        columns.append(5 * k + data.zero_point)
        constants = [np.full(zero_points, _ZERO_POINT_RMS**2)]
        if data.seeing is not None:
            columns.append(5 * k + zero_points + data.zero_point)
            constants.append(np.full(zero_points, _SEEING_RMS**2))
        for _ in range(n_shared):
            night = k * data.night + np.array(sharing or (0,) * k)[data.image]
            columns.append(5 * k + sum(map(len, constants)) + night)
            constants.append(np.ones(k * nights))
        self._term = np.column_stack(columns).astype(np.uint32)
        self._amplitude = np.concatenate([np.zeros(5 * k), *constants])
        self._scheduled: tuple[bytes, kalman.Schedule] | None = None

    def indices(self, *names: str) -> np.ndarray:
        """The places of the named parameters in the vector."""
        return np.concatenate([np.arange(len(self.prior_mean))[self.at[name]] for name in names])

    @property
    def free_delays(self) -> np.ndarray:
        """The places of the delays, without that of each quasar's first image."""
        return self.indices("delay")[np.array(self.quasars) != np.arange(len(self.quasars))]

    def _terms(self, positive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each term's amplitude in mag², and its rate of decay per day."""
        at = self.at
        k = len(self.quasars)
        rms, timescale, smoothing = positive[:3]
        timescale += 2 * smoothing  # which keeps the two terms from cancelling
        slow = positive[at["microlensing_timescale"].start]
        red = positive[at["red_noise_timescale"].start]
        amplitude = self._amplitude.copy()
        amplitude[:k], amplitude[k : 2 * k] = _smoothed_walk(rms**2, timescale, smoothing)
        amplitude[2 * k : 3 * k], amplitude[3 * k : 4 * k] = _smoothed_walk(
            positive[at["microlensing_rms"]] ** 2, slow, slow / 2
        )
        amplitude[4 * k : 5 * k] = positive[at["red_noise_rms"]] ** 2
        rate = np.zeros(len(amplitude))
        rate[: 5 * k] = 1 / np.array([timescale, smoothing, slow, slow / 2, red]).repeat(k)
        return amplitude, rate

    def _noise(self, positive: np.ndarray) -> np.ndarray:
        """Each point's variance (n,) in mag², shared errors included."""
        data, at = self.data, self.at
        scale = positive[at["noise_scale"]][self._image_of_zero_point]
        floor = positive[at["noise_floor"]] * self._typical_error
        floor = floor[self._image_of_zero_point] * scale
        by_setup = positive[at["setup_noise_scale"]]
        if len(by_setup):
            scale = scale * by_setup
        return (scale[data.zero_point] * data.error) ** 2 + (floor**2)[data.zero_point]

    def process(self, parameters: np.ndarray) -> kalman.Process:
        """The Gaussian process, in the time of the quasar."""
        data, at = self.data, self.at
        positive = np.exp(parameters[: at["filter_lag"].start])  # those held as logarithms
        time = data.time - parameters[at["delay"]][data.image]
        coefficient = np.ones(self._term.shape)
        coefficient[:, 0] = coefficient[:, 1] = positive[at["gain"]][data.image]
        lags = parameters[at["filter_lag"]]
        if len(lags):
            time -= np.append(0, lags)[data.filter]
            filter_gains = np.append(1, positive[at["filter_gain"]])
            coefficient[:, :RED_NOISE] *= filter_gains[data.filter, None]
        if data.seeing is not None:
            coefficient[:, ZERO_POINT + 1] = data.seeing

        noise = self._noise(positive)
        if self.n_shared:
            shared = parameters[at["shared_noise"]].reshape(self.n_shared, -1)
            noise /= (1 + (shared**2).sum(axis=0))[data.image]
            unshared_error = np.sqrt(noise)
            for column, factors in enumerate(shared, start=-self.n_shared):
                coefficient[:, column] = unshared_error * factors[data.image]
        noise += data.outlier_variance
        return kalman.Process(time, noise, self._term, coefficient, *self._terms(positive))

    def innovations(self, parameters: np.ndarray, reorder: bool = True) -> tuple:
        """The filter's innovations and their variances, each (n,).

        Without `reorder` the points keep the order of the last call, as a derivative needs.
        """
        process = self.process(parameters)
        lags, delays = parameters[self.at["filter_lag"]], parameters[self.at["delay"]]
        shifts = lags.tobytes() + delays.tobytes()  # which alone change the points' order
        if self._scheduled is None or (reorder and shifts != self._scheduled[0]):
            self._scheduled = shifts, kalman.schedule(process)
        return kalman.innovations(process, self.data.value, self._scheduled[1])

    def log_prior(self, parameters: np.ndarray) -> float:
        """The log prior up to a constant. That of the delays is flat."""
        pulls = (parameters - self.prior_mean) / self.prior_std
        return -0.5 * float(pulls @ pulls)

    def log_probability(self, parameters: np.ndarray) -> float:
        """The log likelihood plus `log_prior`."""
        likelihood = kalman.log_density(*self.innovations(parameters))
        return likelihood + self.log_prior(parameters) + self.offset
