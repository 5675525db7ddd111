"""Copies of a lens that hold the same information, and how far their fits differ."""

from dataclasses import replace
from time import process_time

import numpy as np

from helpers.lensing.model import GAMMA
from lensh0.analysis.outcome import Outcome
from lensh0.inputs.observation import Observation
from lensh0.pipeline.lens_fit import fit_lens

_TURN = np.array([[0, -1], [1, 0]])  # takes rows of (x, y) to where numpy's rot90 puts them


def with_faint_noise(lens: Observation, rng: np.random.Generator) -> Observation:
    """With noise of a millionth of each pixel's uncertainty added to every band."""
    noise = 1e-6 * np.nan_to_num(lens.noise, posinf=0) * rng.standard_normal(lens.image.shape)
    bands = tuple(with_faint_noise(band, rng) for band in lens.bands)
    return replace(lens, image=lens.image + noise, bands=bands)


def with_moved_positions(lens: Observation, rng: np.random.Generator) -> Observation:
    """With each quasar's rough position moved by 0.4 pixels, one way or the other on each axis."""
    moves = 0.4 * lens.pixel_scale * rng.choice([-1, 1], lens.positions.shape)
    bands = tuple(with_moved_positions(band, rng) for band in lens.bands)
    return replace(lens, positions=lens.positions + moves, bands=bands)


def turned(lens: Observation) -> Observation:
    """With every band turned by 90 degrees."""
    return replace(
        lens,
        image=np.rot90(lens.image).copy(),
        noise=np.rot90(lens.noise).copy(),
        psf=None if lens.psf is None else np.rot90(lens.psf).copy(),
        positions=lens.positions @ _TURN,
        origin=lens.origin @ _TURN,
        companions=tuple(
            replace(companion, position=tuple(companion.position @ _TURN))
            for companion in lens.companions
        ),
        bands=tuple(map(turned, lens.bands)),
        frame=None,
    )


def difference(first: Outcome, second: Outcome) -> tuple[float, float]:
    """The largest shift of gamma or a Fermat potential in the first's sigma, and of their sigmas.

    The second number is a share of the smaller sigma. Both are NaN if either lens has no posterior.
    """
    names = [name for name in ("fermat_B", "fermat_C", "fermat_D") if name in first.details]
    values = []
    for lens in (first, second):
        if lens.mean is None or lens.std is None or not names or names[0] not in lens.details:
            return np.nan, np.nan
        potentials = [(lens.details[name], lens.details[f"{name}_std"]) for name in names]
        values.append(np.array([(lens.mean[GAMMA], lens.std[GAMMA]), *potentials]).T)
    (means, stds), (other_means, other_stds) = values
    change = np.abs(other_stds - stds) / np.minimum(stds, other_stds)
    return float(np.max(np.abs(other_means - means) / stds)), float(change.max())


def fitted_again(lens: Observation) -> tuple[str, dict[str, float]]:
    """A lens's name, and the `difference` and share of the time of a fit from its own model."""
    start = process_time()
    first = fit_lens(lens)
    middle = process_time()
    second = fit_lens(lens, first.model)
    end = process_time()
    shift, change = difference(first.outcome, second.outcome)
    return lens.name, {"shift": shift, "change": change, "time": (end - middle) / (middle - start)}
