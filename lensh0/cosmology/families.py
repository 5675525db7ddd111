"""One H0 from several families of mass, weighed by the evidence of the whole sample."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from helpers.mixture import normalised
from lensh0.cosmology.disclosure import Revealing
from lensh0.cosmology.population import PopulationFit, PopulationModel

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


def first_weight(lens_gains: np.ndarray, population_gain: float) -> float:
    """The first of two families' probability, from its gains in ln evidence over the second.

    `lens_gains` (n,) are those of the lenses' pixels and delays, and `population_gain` is that of
    the rest. The probability is averaged over the error of their sum, which is wide for few lenses.
    """
    gains = lens_gains.clip(-ONE_LENS, ONE_LENS)
    variance = (((gains - gains.mean()) ** 2).sum() + 2 * ONE_LENS**2) / (len(gains) + 1)
    pulls = np.linspace(-5, 5, 201)
    totals = gains.sum() + population_gain + (len(gains) * variance) ** 0.5 * pulls
    probabilities = 0.5 + 0.5 * np.tanh(totals / 2)
    return min(float(normalised(-(pulls**2) / 2) @ probabilities), 1.0)


def _weights(
    models: Mapping[str, PopulationModel], fits: Mapping[str, PopulationFit]
) -> dict[str, float]:
    """The probabilities of two families, by their evidence."""
    first, second = models
    pairs = zip(models[first].given, models[second].given, strict=True)
    gains = np.array([lens.log_evidence - other.log_evidence for lens, other in pairs])
    weight = first_weight(gains, fits[first].log_evidence - fits[second].log_evidence)
    return {first: weight, second: 1 - weight}


def _undecided(fits: Mapping[str, PopulationFit], weights: Mapping[str, float]) -> Revealing:
    """The warning that the data allow both families."""
    with_h0 = " and ".join(
        f"{name} ({weights[name]:.0%}, H0 = {fit.samples['h0'].median():.1f})"
        for name, fit in fits.items()
    )
    without_h0 = " and ".join(f"{name} ({weights[name]:.0%})" for name in fits)
    sentence = "the data cannot choose between {}, so the uncertainty covers both"
    return Revealing(sentence.format(with_h0), sentence.format(without_h0))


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
        (only,) = fits.values()
        return Families(fits, dict.fromkeys(fits, 1.0), only)
    weights = dict(known_weights or _weights(models, fits))
    n = min(len(fit.samples) for fit in fits.values())
    parts = [
        fit.samples.sample(round(n * weights[name]), random_state=rng).assign(family=name)
        for name, fit in fits.items()
    ]
    warnings = list(dict.fromkeys(text for fit in fits.values() for text in fit.warnings))
    if max(weights.values()) < DECIDED:
        warnings.append(_undecided(fits, weights))
    return Families(fits, weights, PopulationFit(pd.concat(parts, ignore_index=True), warnings))
