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
        images = IMAGES[: len(weights)]
        rows = np.array([[image in curve for image in images] for curve in self.curves])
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
    if not samples.size:
        return ()
    parts = [samples[peak == i] for i in np.unique(peak[peak >= 0])]
    merged: list[np.ndarray] = []
    for part in sorted(parts, key=len, reverse=True):
        for i, other in enumerate(merged):
            spread = np.sqrt(np.mean((part - other.mean(axis=0)) ** 2, axis=0))
            if (spread < _SAME_PEAK * other.std(axis=0)).all():
                merged[i] = np.vstack([other, part])
                break
        else:
            merged.append(part)
    return tuple(
        JointPeak(len(part) / len(samples), part.mean(axis=0), np.atleast_2d(np.cov(part.T)))
        for part in sorted(merged, key=len, reverse=True)
        if len(part) >= _LEAST_SAMPLES
    )


def _images_by_label(lens: LensDelays, labels: Mapping[str, str | None]) -> dict[str, str]:
    """The letters of the images in each curve, from each image's label."""
    names: dict[str, str] = {}
    for image, label in sorted(labels.items()):
        if image not in tuple(IMAGES):
            raise InputError(f"{lens.name}: the images are A to D, not {image!r}")
        if not label:
            continue
        if label not in lens.file_labels:
            raise InputError(
                f"{lens.name}: image {image}'s curve {label!r} is not among the file's: "
                + ", ".join(lens.file_labels)
            )
        names[label] = names.get(label, "") + image
    if len(names) < 2:
        raise InputError(f"{lens.name}: a delay needs two curves, but the images name {len(names)}")
    return names


def _usable_curves(lens: LensDelays, labels: list[str]) -> tuple[str, ...]:
    """The largest group of curves whose delays are all `ok`; or else one, if possible fitted."""
    for size in range(len(labels), 1, -1):
        for group in combinations(labels, size):
            if all(lens.delay(a, b).status == "ok" for a, b in combinations(group, 2)):
                return group
    fitted = [label for label in labels if label in lens.labels]
    return (fitted[0] if fitted else labels[0],)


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
    names = _images_by_label(lens, default_labels(lens.file_labels) if labels is None else labels)
    usable = _usable_curves(lens, list(names))
    others = [label for label in names if label not in usable]
    left_out = {}
    for label in others:
        reasons = [lens.delay(reference, label).reason for reference in usable]
        left_out[names[label]] = next(reason for reason in reasons if reason)
    fitted = [label for label in (*usable, *others) if label in lens.labels]
    columns = np.eye(len(lens.labels))[[lens.labels.index(label) for label in fitted]]
    after = columns[1:] - columns[:1]  # takes arrival times to delays after the first curve
    to_usable = after[: len(usable) - 1]
    unrelated = (lens.quasars[lens.peak] @ after.T).any(axis=1)
    return ImageDelays(
        curves=tuple(names[label] for label in usable),
        delays=np.array([lens.delay(usable[0], label).dt for label in usable[1:]]),
        covariance=to_usable @ lens.covariance @ to_usable.T,
        left_out=left_out,
        all_curves=tuple(names[label] for label in fitted),
        peaks=_joint_peaks(lens.samples @ after.T, np.where(unrelated, -1, lens.peak)),
    )
