"""One lens's D_dt under several families of mass: each family's likelihood, and their mixture."""

from collections.abc import Mapping

import numpy as np

from helpers.h0.likelihood import DdtLikelihood, nodes
from lensh0.cosmology.lenses import Constraints, with_kappa


def family_likelihoods(constraints: Mapping[str, Constraints]) -> dict[str, DdtLikelihood]:
    """The likelihood of the true D_dt, with kappa_ext, under each family; empty unless several."""
    if len(constraints) < 2:
        return {}
    return {
        family: with_kappa(lens.distance, lens.kappa)
        for family, lens in constraints.items()
        if lens.distance
    }


def mixed_likelihood(
    likelihoods: Mapping[str, DdtLikelihood], weights: Mapping[str, float]
) -> DdtLikelihood:
    """The likelihood under which each family holds its weight of the posterior of D_dt.

    It describes one lens. The joint result of several is not the product of such mixtures, because
    all the lenses belong to the same family.
    """
    parts = list(likelihoods.values())
    shares = np.array([weights[name] for name in likelihoods])
    centres, widths = np.array([(part.centre, part.width) for part in parts]).T
    centre = float(np.average(centres, weights=shares))
    width = float(np.average(widths**2 + (centres - centre) ** 2, weights=shares)) ** 0.5
    grid = nodes(centre, width)
    total = np.full(len(grid), 1e-300)
    for part, share in zip(parts, shares, strict=True):
        _, mass = part.cumulative()
        area = mass[-1] * np.exp(part.centre - centre)
        total += share / area * np.exp(np.interp(grid, part.grid, part.table))
    table = np.log(total / total.max())
    size = min(part.effective_samples for part in parts)
    first = parts[0]
    return DdtLikelihood(first.z_lens, first.z_source, centre, width, table, first.tail, size)
