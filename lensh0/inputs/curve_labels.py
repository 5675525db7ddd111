"""Which light curve belongs to which quasar image."""

from collections.abc import Sequence
from pathlib import Path

from helpers.files import InputError
from helpers.simulation.prior import LABELS
from lensh0.inputs.light_curves import read_light_curves


def _curve_by_letter(image: str, curves: Sequence[str]) -> str:
    """The curve with an image's letter, or else a blend such as AB that holds it; "" if none."""
    lettered = [curve for curve in curves if set(curve.upper()) <= set(LABELS)]
    return min((curve for curve in lettered if image in curve.upper()), key=len, default="")


def curve_labels(path: Path, given: Sequence[str]) -> tuple[tuple[str, ...], str]:
    """Each image's label in a file of light curves, or "" if it has none; and the same in words.

    `given` holds the row's cells curve_A, curve_B and so on. If all are empty, each image has the
    curve of its own letter, or a blend such as AB. Raises InputError for a bad file or label.
    """
    curves = read_light_curves(path).labels
    listed = f"{path} has the curves {', '.join(map(repr, curves))}"
    images = LABELS[: len(given)]
    labels = given if any(given) else [_curve_by_letter(image, curves) for image in images]
    phrases = []
    for image, label in zip(images, labels, strict=True):
        if label and label not in curves:
            raise InputError(f"curve_{image} is {label[:40]!r}, but {listed}")
        phrases.append(f"{image} is {label!r}" if label else f"{image} has none")
    if len(set(labels) - {""}) < 2:
        raise InputError(
            f"a delay needs two images with different curves, and {listed}; give each image's as "
            f"curve_A to curve_{images[-1]}"
        )
    description = f"{path.name}, where {', '.join(phrases)}"
    if unused := [repr(curve) for curve in curves if curve not in labels]:
        description += f"; unused: {', '.join(unused)}"
    return tuple(labels), description
