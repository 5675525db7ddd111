"""Giving each lens's samples, alternative models and distance the weights of a run's families."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.mixtures import family_likelihoods, mixed_likelihood


def _reweighted(
    weights: np.ndarray, families: np.ndarray, family_weights: Mapping[str, float]
) -> np.ndarray:
    """New `weights` (n,) that sum to 1, with the rows of `families` (n,) in those proportions."""
    names, index = np.unique(families, return_inverse=True)
    totals = np.bincount(index, weights)
    present = totals > 0
    shares = np.where(present, [family_weights.get(name, 0.0) for name in names], 0.0)
    if not shares.any():  # the lens has no model of the family that the run chose
        shares = present.astype(float)
    factors = shares / shares.sum() / np.where(present, totals, 1)
    return weights * factors[index]


def with_family_weights(lens: Outcome, weights: Mapping[str, float]) -> Outcome:
    """With the weights of its samples, and of its alternative models, summing to 1 over families.

    A lens that has models of only one family keeps the whole weight there.
    """
    if lens.samples:
        mixed = _reweighted(lens.samples["weight"], lens.samples["family"], weights)
        lens = replace(lens, samples=lens.samples | {"weight": mixed})
    rows = lens.systematics
    if rows:
        families = np.array([row["family"] for row in rows])
        mixed = _reweighted(np.array([row["weight"] for row in rows]), families, weights)
        pairs = zip(rows, mixed.tolist(), strict=True)
        lens = replace(lens, systematics=tuple(row | {"weight": weight} for row, weight in pairs))
    return lens


def with_mixed_distance(lens: Outcome, weights: Mapping[str, float]) -> Outcome:
    """With the families' mixture as its likelihood, and each one's median D_dt in its details."""
    families = family_likelihoods(lens.constraints)
    if not families:
        return lens
    medians = {
        f"ddt_median_{family.replace('-', '_')}": float(ddt_quantiles(likelihood)[0])
        for family, likelihood in families.items()
    }
    mixed = mixed_likelihood(families, weights)
    return replace(lens, likelihood=mixed, details=medians | lens.details)
