"""Giving each lens's samples, alternative models and distance the weights of a run's families."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.mixtures import family_likelihoods, mixed_likelihood


def _reweighted(own: np.ndarray, families: np.ndarray, weights: Mapping[str, float]) -> np.ndarray:
    """Weights (n,) that sum to 1, with each family's in proportion to its entry of `weights`."""
    names, index = np.unique(families, return_inverse=True)
    totals = np.bincount(index, own)
    shares = np.array([weights.get(name, 0.0) for name in names]) * (totals > 0)
    if not shares.any():  # the lens has no model of the family that the run chose
        shares = 1.0 * (totals > 0)
    return own * (shares / shares.sum() / np.where(totals > 0, totals, 1))[index]


def with_family_weights(lens: Outcome, weights: Mapping[str, float]) -> Outcome:
    """With the weights of its samples, and of its alternative models, summing to 1 over families.

    A lens that has models of only one family keeps the whole weight there.
    """
    if lens.samples:
        mixed = _reweighted(lens.samples["weight"], lens.samples["family"], weights)
        lens = replace(lens, samples=lens.samples | {"weight": mixed})
    if rows := lens.systematics:
        own, families = (np.array([row[key] for row in rows]) for key in ("weight", "family"))
        pairs = zip(rows, _reweighted(own, families, weights).tolist(), strict=True)
        lens = replace(lens, systematics=tuple(row | {"weight": weight} for row, weight in pairs))
    return lens


def with_mixed_distance(lens: Outcome, weights: Mapping[str, float]) -> Outcome:
    """With the families' mixture as its likelihood, and each one's median D_dt in its details."""
    if not (families := family_likelihoods(lens.constraints)):
        return lens
    medians = {
        f"ddt_median_{family.replace('-', '_')}": float(ddt_quantiles(likelihood)[0])
        for family, likelihood in families.items()
    }
    mixed = mixed_likelihood(families, weights)
    return replace(lens, likelihood=mixed, details=medians | lens.details)
