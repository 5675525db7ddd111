"""A lens's measured delays in terms of its images A to D, as a lens model needs them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from helpers.failure import LensFailure
from helpers.files import InputError
from lensh0.delays.result import LensDelays

IMAGES = "ABCD"
_SAME_PEAK = 3.0  # σ of one peak, within which the samples of another belong to it
_LEAST_SAMPLES = 20  # of a joint peak, for its covariance


@dataclass(frozen=True, eq=False)
class JointPeak:
    """One peak of several delays: its probability, its mean (m,) and covariance (m, m), in days."""

    probability: float
    delays: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class ImageDelays:
    """The delays that can be used, and every peak of all the delays.

    A curve is named by the letters of its images, so a blend of A and B is "AB".

    Attributes:
        curves: the m + 1 curves whose delays are all `ok`. The first is the reference.
        delays, covariance: (m,) and (m, m), the others' arrival after the reference, in days.
        left_out: for each other curve, why its delay cannot be used.
        all_curves: the curves of `curves` and then the other fitted ones.
        peaks: the joint peaks of the arrival of `all_curves` after the first, most probable first.
            The rest of the probability lies in small peaks, or with unrelated curves.
    """

    curves: tuple[str, ...]
    delays: np.ndarray
    covariance: np.ndarray
    left_out: dict[str, str]
    all_curves: tuple[str, ...]
    peaks: tuple[JointPeak, ...]

    def design(self, fluxes: Sequence[float] | np.ndarray) -> np.ndarray:
        """The matrix (m, images) that takes the images' arrival times to `delays`.

        `fluxes` are the images' fluxes or magnifications, from A on. A blend arrives at their
        weighted mean, which holds while its own delay is short beside the quasar's variations.
        """
        weights = abs(np.asarray(fluxes, float))
        rows = np.array([[x in curve for x in IMAGES[: len(weights)]] for curve in self.curves])
        shares = rows * weights / (rows @ weights)[:, None]
        return shares[1:] - shares[0]


def default_labels(labels: Sequence[str]) -> dict[str, str]:
    """Each image's curve, for labels such as A or AB. Others become A to D in their order."""
    letters = "".join(labels).upper()
    if set(letters) <= set(IMAGES) and len(set(letters)) == len(letters):
        return dict(sorted((letter, label) for label in labels for letter in label.upper()))
    return dict(zip(IMAGES, labels, strict=False))


def _joint_peaks(samples: np.ndarray, peak: np.ndarray) -> tuple[JointPeak, ...]:
    """The peaks of samples (n, m) by their numbers (n,), without those numbered −1.

    Peaks that differ only in a curve that is not used coincide here, and become one.
    """
    parts = [samples[peak == i] for i in np.unique(peak[peak >= 0])]
    merged: list[np.ndarray] = []
    for part in sorted(parts, key=len, reverse=True) if samples.size else ():
        for i, other in enumerate(merged):
            spread = np.sqrt(np.mean((part - other.mean(axis=0)) ** 2, axis=0))
            if (spread < _SAME_PEAK * other.std(axis=0)).all():
                merged[i] = np.vstack([other, part])
                break
        else:
            merged.append(part)
    return tuple(
        JointPeak(len(x) / len(samples), x.mean(axis=0), np.atleast_2d(np.cov(x.T)))
        for x in sorted(merged, key=len, reverse=True)
        if len(x) >= _LEAST_SAMPLES
    )


def image_delays(lens: LensDelays, labels: Mapping[str, str | None] | None = None) -> ImageDelays:
    """The usable delays of a measured lens.

    Args:
        labels: the curve's label for each of the images A to D. One label for two images is their
            blend, and an image that is absent or has an empty label has no curve.

    Raises LensFailure if the lens's measurement failed, and InputError for an unknown label. If no
    delay is usable, `delays` is empty.
    """
    if lens.failure:
        raise LensFailure(lens.failure)
    known = sorted({label for pair in lens.pairs for label in (pair.first, pair.second)})
    names: dict[str, str] = {}
    for image, label in sorted((default_labels(known) if labels is None else labels).items()):
        if image not in tuple(IMAGES):
            raise InputError(f"{lens.name}: the images are A to D, not {image!r}")
        if label and label not in known:
            raise InputError(
                f"{lens.name}: image {image}'s curve {label!r} is not among the file's: "
                + ", ".join(known)
            )
        if label:
            names[label] = names.get(label, "") + image
    if len(names) < 2:
        raise InputError(f"{lens.name}: a delay needs two curves, but the images name {len(names)}")
    usable = next(
        group
        for size in range(len(names), 0, -1)
        for group in combinations(names, size)
        if all(lens.delay(a, b).status == "ok" for a, b in combinations(group, 2))
        and (size > 1 or group[0] in lens.labels or not set(names) & set(lens.labels))
    )
    left_out = {
        names[label]: next(x.reason for x in (lens.delay(a, label) for a in usable) if x.reason)
        for label in names
        if label not in usable
    }
    fitted = [x for x in (*usable, *(x for x in names if x not in usable)) if x in lens.labels]
    columns = np.eye(len(lens.labels))[[lens.labels.index(label) for label in fitted]]
    after = columns[1:] - columns[:1]
    m, quasars = len(usable) - 1, lens.quasars[lens.peak] @ after.T
    return ImageDelays(
        tuple(names[label] for label in usable),
        np.array([lens.delay(usable[0], label).dt for label in usable[1:]]),
        after[:m] @ lens.covariance @ after[:m].T,
        left_out,
        tuple(names[label] for label in fitted),
        _joint_peaks(lens.samples @ after.T, np.where(quasars.any(axis=1), -1, lens.peak)),
    )
