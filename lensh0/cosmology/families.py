"""One H0 from several families of mass, weighed by the evidence of the whole sample."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from lensh0.cosmology.disclosure import Revealing
from lensh0.cosmology.jeans import C
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.population import PopulationFit, PopulationModel
from lensh0.cosmology.predicted_dispersions import ANISOTROPIES

# No family is the truth, and pixels are never modelled perfectly. So one lens counts for at most
# this much in ln evidence, and the lenses' own scatter is the error of their sum.
ONE_LENS = 3.0
DECIDED = 0.95  # weight from which the data have chosen


@dataclass(frozen=True, eq=False)
class Families:
    """The posterior under each family, and their weights."""

    fits: dict[str, PopulationFit]
    weights: dict[str, float]
    mixed: PopulationFit  # with a column `family` if there are several


def first_weight(each: np.ndarray, population: float) -> float:
    """The first of two families' probability, from its gains in ln evidence over the second.

    `each` (n,) holds those of the lenses' pixels and delays, and `population` that of the rest.
    The probability is averaged over the error of their sum, which is wide for few lenses.
    """
    gains = each.clip(-ONE_LENS, ONE_LENS)
    variance = (((gains - gains.mean()) ** 2).sum() + 2 * ONE_LENS**2) / (len(gains) + 1)
    pulls = np.linspace(-5, 5, 201)
    totals = gains.sum() + population + (len(gains) * variance) ** 0.5 * pulls
    return min(float(softmax(-(pulls**2) / 2) @ (0.5 + 0.5 * np.tanh(totals / 2))), 1.0)


def fit_families(
    models: Mapping[str, PopulationModel],
    rng: np.random.Generator,
    known_weights: Mapping[str, float] | None = None,
) -> Families:
    """Of one or two families, whose models hold the same lenses in the same order.

    The families are weighted by their evidence, unless an earlier run has given `known_weights`.
    """
    fits = {name: model.fit(rng) for name, model in models.items()}
    if len(fits) == 1:
        return Families(fits, dict.fromkeys(fits, 1.0), *fits.values())
    first, second = (np.array([x.log_evidence for x in each.given]) for each in models.values())
    weight = first_weight(
        first - second, -float(np.diff([x.log_evidence for x in fits.values()])[0])
    )
    weights = dict(known_weights or zip(fits, (weight, 1 - weight), strict=True))
    n = min(len(fit.samples) for fit in fits.values())
    parts = [
        fit.samples.sample(round(n * weights[name]), random_state=rng).assign(family=name)
        for name, fit in fits.items()
    ]
    warnings = list(dict.fromkeys(each for fit in fits.values() for each in fit.warnings))
    if max(weights.values()) < DECIDED:
        listed = " and ".join(
            f"{name} ({weights[name]:.0%}, H0 = {fit.samples['h0'].median():.1f})"
            for name, fit in fits.items()
        )
        shares = " and ".join(f"{name} ({weights[name]:.0%})" for name in fits)
        sentence = "the data cannot choose between {}, so the uncertainty covers both"
        warnings.append(Revealing(sentence.format(listed), sentence.format(shares)))
    return Families(fits, weights, PopulationFit(pd.concat(parts, ignore_index=True), warnings))


def modelled_dispersions(model: PopulationModel, samples: pd.DataFrame) -> list[np.ndarray | None]:
    """Each lens's dispersions under a population's `samples`: means and errors (2, k) in km/s.

    The errors hold those of the population and of the lens's model, and the lenses' scatter.
    """
    p = model.thinned(samples)
    ratios = dict(zip(map(id, model.lenses), model.hierarchy.distances(p)[1].T, strict=True))
    places, weights = model.hierarchy.anisotropy_places(p)
    kind = list(ANISOTROPIES).index(model.hierarchy.kind)

    def one(lens: Constraints) -> np.ndarray | None:
        if not (own := lens.kinematics):
            return None
        sheet = p["mass_sheet"] + p["mass_sheet_slope"] * np.nan_to_num(lens.size_ratio - 1)
        kappa, spread = lens.kappa.moments
        scale = C * np.sqrt(sheet.clip(0.01) * (1 - kappa) * ratios[id(lens)])[:, None, None]
        grid = np.arange(own.mean.shape[1])
        sigma = scale * np.stack([np.interp(places, grid, x) for x in own.mean[kind].T], -1)
        mean, at = (weights @ sigma).mean(0), round(float(np.median(places)))
        relative = (np.mean((p["mass_sheet_scatter"] / sheet) ** 2) + spread**2) / 4
        width = lens.distance.width if lens.distance else 0
        own_errors = np.vstack([own.errors[kind, at], width * own.slope[kind, at]])
        relative += (own_errors**2).sum(0) / own.mean[kind, at] ** 2
        variance = (weights @ (sigma - mean) ** 2).mean(0) + relative * mean**2
        return np.array([mean, variance**0.5])

    return list(map(one, model.given))
