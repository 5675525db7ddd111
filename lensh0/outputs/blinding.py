"""The results of a blind run, in which whatever scales with a distance is a ratio.

Uncertainties become fractions, since one in km/s/Mpc beside the same in per cent gives H0. The
posteriors of H0 and the sheet are dropped and not shifted, since a prior's edge marks their scale.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from helpers.h0.joint import SUMMARY_KEYS, unit_distances
from helpers.h0.likelihood import MEDIAN_AND_SIGMAS, DdtLikelihood, cumulative_integral
from helpers.lensing.solver import fermat_differences
from helpers.simulation.prior import LABELS
from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.disclosure import BLINDED
from lensh0.cosmology.lenses import Constraints
from lensh0.outputs.results import Results

# Beside the measured delays, the Fermat potentials and the predicted delays give the distance.
_SCALED = re.compile(r"(h0|ddt|dt_predicted|fermat)_.*|influence")
# The parts of a message: those that only say where its cause lies, and else a number.
_PLACE_OR_NUMBER = re.compile(
    r"(?P<place>\S+\.(h5|hdf5|[a-z]{3,4})\b|\brow \d+|\bddt_p(16|84)\b)"
    r"|[-+]?\.?\d[\d.]*([eE][-+]?\d+)?"
)


def without_numbers(message: str) -> str:
    """A reader's message with every number hidden, since any may be or bound a user's distance."""
    return _PLACE_OR_NUMBER.sub(lambda part: part["place"] or "(hidden)", message)


def _log_h0(likelihood: DdtLikelihood, omega_m: float) -> tuple[float, float]:
    """A lens's median ln H0 and half its 68% interval, under a prior that is flat in ln H0."""
    grid = likelihood.grid
    mass = cumulative_integral(np.exp(likelihood.table), grid)
    median, low, high = np.interp(mass[-1] * np.array(MEDIAN_AND_SIGMAS), mass, grid)
    (unit_distance,) = unit_distances([likelihood], omega_m)
    return float(np.log(unit_distance) - median), (high - low) / 2


def _offsets(lenses: Sequence[Outcome], omega_m: float) -> dict[str, np.ndarray]:
    """Each lens's uncertainty in ln H0, and its offset from the mean of the other ok lenses."""
    log_h0, std = np.full((2, len(lenses)), np.nan)
    for i, lens in enumerate(lenses):
        if likelihood := lens.at_stated_redshifts(omega_m).likelihood:
            log_h0[i], std[i] = _log_h0(likelihood, omega_m)
    used = np.array([lens.used for lens in lenses])
    weights = np.where(used, std**-2, 0)
    terms = np.where(used, log_h0 / std**2, 0)
    has_others = used.sum() - used > 0
    weight_of_others = np.where(has_others, weights.sum() - weights, np.nan)
    return {
        "h0_relative_std": std,
        "h0_offset": log_h0 - (terms.sum() - terms) / weight_of_others,
        "h0_offset_std": np.sqrt(std**2 + 1 / weight_of_others),
    }


def _fermat_ratios(lens: Outcome) -> dict[str, float]:
    """The Fermat potentials and their uncertainties, over the size of the largest potential."""
    columns = {key: value for key, value in lens.details.items() if key.startswith("fermat_")}
    if not columns and lens.mean is not None and lens.positions is not None:
        potentials = fermat_differences(lens.mean, lens.positions)[0].tolist()
        columns = {
            f"fermat_{label}": value for label, value in zip(LABELS[1:], potentials, strict=False)
        }
    largest = max(
        (abs(value) for key, value in columns.items() if not key.endswith("_std")), default=0
    )
    return {
        key.replace("_", "_ratio_", 1): value / (largest or np.nan)
        for key, value in columns.items()
    }


def _samples(samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With D_dt over its median, and the Fermat potentials over the largest of their medians."""
    kept = {key: values for key, values in samples.items() if not key.startswith(("ddt", "fermat"))}
    for kind in ("fermat", "ddt"):
        columns = {key: values for key, values in samples.items() if key.startswith(kind)}
        medians = (
            np.nanquantile(values, 0.5, weights=samples["weight"], method="inverted_cdf")
            for values in columns.values()
        )
        scale = max(map(abs, medians), default=1.0)
        kept |= {
            key.replace(kind, f"{kind}_ratio"): values / scale for key, values in columns.items()
        }
    return kept


def _systematics(rows: Sequence[Mapping[str, Any]]) -> tuple[dict[str, Any], ...]:
    """With each alternative model's D_dt over that of the first."""
    return tuple(
        {key: value for key, value in row.items() if not key.startswith("ddt")}
        | {f"ddt_ratio{end}": row[f"ddt{end}"] / rows[0]["ddt"] for end in ("", "_std")}
        for row in rows
    )


def _constraints(family: Constraints) -> Constraints:
    """Without the distance, nor the one about which the dispersions are predicted."""
    stars = replace(family.kinematics, pivot=np.nan) if family.kinematics else None
    return replace(family, distance=None, kinematics=stars)


def _outcome(lens: Outcome, published: bool) -> Outcome:
    details = {key: value for key, value in lens.details.items() if not _SCALED.fullmatch(key)}
    quotes_input = published and lens.status == "failed"
    return replace(
        lens,
        reason=without_numbers(lens.reason) if quotes_input else lens.reason,
        likelihood=None,
        details=details | _fermat_ratios(lens),
        constraints={name: _constraints(family) for name, family in lens.constraints.items()},
        samples=_samples(lens.samples),
        systematics=_systematics(lens.systematics),
    )


def _relative(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """A summary of H0 with its values null, and its uncertainty as a fraction."""
    std = None if numbers["h0_std"] is None else numbers["h0_std"] / numbers["h0_median"]
    return {**numbers, **dict.fromkeys(SUMMARY_KEYS), "h0_relative_std": std}


def _parameter(name: str, moments: Mapping[str, float]) -> Mapping[str, float | None]:
    """A parameter of the population. One that scales the distances has only a relative error."""
    if name not in BLINDED:
        return moments
    factor = 1 - moments["mean"] if name == "kappa_ext" else moments["mean"]
    return {"mean": None, "relative_std": moments["std"] / abs(factor)}


def _summary(summary: Mapping[str, Any]) -> dict[str, Any]:
    h0 = summary["h0_median"]
    hidden = _relative(summary) | {"blind": True}
    for key in ("h0_shift_from_prior", "h0_bias_floor"):
        if key in hidden:
            hidden[key.replace("h0_", "h0_relative_")] = hidden.pop(key) / h0
    if "population" in summary:
        # The offset of the result without a population would be the mass sheet, so it has none.
        hidden["without_population"] = _relative(summary["without_population"])
        hidden["families"] = {
            name: _relative(family) | {"h0_offset": float(np.log(family["h0_median"] / h0))}
            for name, family in summary["families"].items()
        }
        hidden["population"] = {
            name: _parameter(name, moments) for name, moments in summary["population"].items()
        }
    return hidden


def blinded(results: Results, distances: Sequence[Outcome]) -> Results:
    """The results without H0, any distance or the mass sheet. Their warnings must be blind already.

    `distances` holds each lens with the likelihood that gives its own H0.
    """
    summary, table, population = results.summary, results.lenses, results.population
    outcomes = [_outcome(lens, "table" in summary["settings"]) for lens in results.outcomes]
    lenses = table.drop(columns=[name for name in table if _SCALED.fullmatch(str(name))])
    lenses["reason"] = [lens.reason for lens in outcomes]
    offsets = _offsets(distances, summary["settings"]["omega_m"])
    for place, name in enumerate(offsets, 3):  # after the name, the status and the reason
        lenses.insert(place, name, offsets[name])
    lenses = lenses.join(pd.DataFrame(list(map(_fermat_ratios, results.outcomes))))
    if "influence" in table:
        lenses["relative_influence"] = table["influence"] / summary["h0_median"]
    if population is not None:
        population = population.drop(columns=list(BLINDED), errors="ignore")
        if population.select_dtypes("number").empty:
            population = None
    return replace(
        results,
        summary=_summary(summary),
        lenses=lenses,
        outcomes=outcomes,
        joint=None,
        population=population,
    )
