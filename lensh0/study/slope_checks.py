"""Fits that ask where a real lens's slope comes from, and whether another one would be found."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lensh0.inputs.observation import Observation
from lensh0.pipeline.lens_fit import LensFit, fit_lens

_BASELINE = {"alternatives": False}
_SPIKES = (0.07, 0.3)  # arcsec from a quasar. Its core stays, since that gives its position.
_INNER, _OUTER = 0.75, 1.35  # the ring's edges, in Einstein radii


def _numbers(fit: LensFit) -> dict[str, float]:
    return {key: float(fit.summary[key]) for key in ("gamma", "gamma_std", "chi2_outside_cores")}


def _masks(lens: Observation, best: LensFit) -> Iterator[tuple[str, np.ndarray]]:
    """Named regions (n, n) of the image."""
    axis = (np.arange(len(lens.image)) - (len(lens.image) - 1) / 2) * lens.pixel_scale
    places = axis + 1j * axis[:, None]
    found = best.summary
    distance = np.abs(places[..., None] - lens.positions @ [1, 1j]).min(-1)
    radius = np.abs(places - complex(found["center_x"], found["center_y"])) / found["theta_E"]
    outside_cores = distance > _SPIKES[0]
    yield "spikes", outside_cores & (distance < _SPIKES[1])
    yield "inner", outside_cores & (radius > _INNER / 2) & (radius < _INNER)
    yield "outer", outside_cores & (radius > _OUTER) & (radius < _OUTER + 0.5)


def slope_checks(
    lens: Observation, gamma: float, rng: np.random.Generator
) -> Iterator[tuple[str, dict[str, float]]]:
    """The name and result of each fit of one uncropped band, with no alternative models.

    The band is fitted as it is, with its slope held at `gamma`, with other models of the mass, and
    with parts of it masked. The model with the held slope then makes two mocks, which are fitted
    from nothing: one has fresh noise, and the other the residuals of the best model.
    """
    best = fit_lens(lens, _BASELINE)
    held = fit_lens(lens, best.model.updated(deflectors={"main": {"gamma": gamma}}))
    yield "best", _numbers(best)
    yield "held", _numbers(held)
    best_image, held_image = (
        fit._fit.optimum.renderings[0].total.reshape(lens.image.shape) for fit in (best, held)
    )
    noise = np.nan_to_num(lens.noise, posinf=0) * rng.standard_normal(lens.image.shape)
    ellipsoids = {companion.label: {"kind": "ellipsoid"} for companion in lens.companions}
    trials: dict[str, tuple[Observation, dict[str, Any]]] = {
        "mock": (replace(lens, image=held_image + noise), {}),
        "mock with residuals": (replace(lens, image=held_image + lens.image - best_image), {}),
        "no multipoles": (lens, {"multipoles": False}),
        "elliptical neighbours": (lens, {"deflectors": ellipsoids}),
    }
    for name, mask in _masks(lens, best):
        trials[f"{name} masked"] = replace(lens, noise=np.where(mask, np.inf, lens.noise)), {}
    for name, (copy, model) in trials.items():
        yield name, _numbers(fit_lens(copy, _BASELINE | model))
