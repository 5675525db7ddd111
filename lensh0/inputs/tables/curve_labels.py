"""Which light curve belongs to which quasar image."""

from collections.abc import Sequence
from pathlib import Path

from helpers.files import InputError
from helpers.simulation.prior import LABELS
from lensh0.inputs.light_curves import read_light_curves


def curve_labels(path: Path, given: Sequence[str]) -> tuple[tuple[str, ...], str]:
    """Each image's label in a file of light curves, or "" if it has none; and the same in words.

    `given` holds the row's cells curve_A, curve_B and so on. If all are empty, each image has the
    curve of its own letter, or a blend such as AB. Raises InputError for a bad file or label.
    """
    known, images = read_light_curves(path).labels, LABELS[: len(given)]
    listed = f"{path} has the curves {', '.join(map(repr, known))}"
    labels = list(given)
    for i, image in enumerate(images):
        if not any(given):
            own = [x for x in known if image in x.upper() and set(x.upper()) <= set(LABELS)]
            labels[i] = min(own, key=len, default="")
        elif given[i] and given[i] not in known:
            raise InputError(f"curve_{image} is {given[i][:40]!r}, but {listed}")
    if len(set(labels) - {""}) < 2:
        raise InputError(
            f"a delay needs two images with different curves, and {listed}; give each image's as "
            f"curve_A to curve_{images[-1]}"
        )
    words = ", ".join(
        f"{image} is {label!r}" if label else f"{image} has none"
        for image, label in zip(images, labels, strict=True)
    )
    unused = ", ".join(repr(label) for label in known if label not in labels)
    return tuple(labels), f"{path.name}, where {words}" + f"; unused: {unused}" * bool(unused)
