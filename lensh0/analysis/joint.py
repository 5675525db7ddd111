"""From the lenses' outcomes to the results of a run: the joint H0, and its warnings."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from helpers.distribution import Distribution
from helpers.h0.joint import SUMMARY_KEYS, joint_h0
from lensh0.analysis.blinding import blinded
from lensh0.analysis.weighting import with_family_weights, with_mixed_distance
from lensh0.cosmology.consistency import absurd_distance, disagreement
from lensh0.cosmology.disclosure import Revealing, worded
from lensh0.cosmology.families import Families, fit_families, modelled_dispersions
from lensh0.cosmology.lenses import COMPOSITE, POWER_LAW_FAMILY, Constraints
from lensh0.cosmology.outliers import outliers
from lensh0.cosmology.population import Population, PopulationModel
from lensh0.cosmology.slopes import check_reweighting, slope_sensitivity
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.results import Results, lens_table, versions

_SLOPE_SHIFT = 0.05  # a plausible offset of a real population's mean gamma from the prior's
# The bias of the joint H0 of 10,000 of the paper's lenses, plus twice its error. A network that is
# not listed is given the largest. docs/network.md has the method.
BIAS_FLOORS = {"telescopes": 0.003, "general": 0.008, "A2": 0.002}
_FAMILIES = {POWER_LAW_FAMILY: "a power law", COMPOSITE: "stars in an NFW halo"}


def _members(outcomes: Sequence[Outcome], family: str, dispersions: bool) -> dict[int, Constraints]:
    """What the population has of each trusted lens, by its row, with or without `dispersions`."""
    members = {}
    for i, lens in enumerate(outcomes):
        own = lens.under(family) or Constraints(lens.likelihood)
        own = own if dispersions else replace(own, kinematics=None)
        if lens.used or (lens.status == "modelled" and own.kinematics):
            members[i] = own
    return members


def _population_warnings(lenses: Sequence[Constraints], population: Population) -> list[str]:
    surveys = {lens.kinematics.survey for lens in lenses if lens.kinematics}
    warnings = [
        f"no dispersion that was used has the survey {survey!r}, so its dispersion_error is idle"
        for survey in population.dispersion_error or ()
        if survey not in surveys
    ]
    if population.mass_sheet_slope and (n := sum(np.isnan(x.size_ratio) for x in lenses)):
        warnings.append(f"{n} lenses lack r_eff or theta_E, so mass_sheet_slope leaves them alone")
    if population.shape_slope and all(x.axis_ratio == 1 for x in lenses if x.kinematics):
        warnings.append("only the fit measures the galaxies' axis ratios, so shape_slope is idle")
    return warnings


def _with_population(
    outcomes: list[Outcome],
    settings: dict[str, Any],
    interim: Distribution | None,
    population: Population,
    discordant: bool,
) -> tuple[Families, list[str]]:
    """Fit it under each family of mass. The `outcomes` gain their modelled dispersions.

    `discordant` says that the distances already have a warning of their disagreement.
    """
    mass = settings["mass"]
    names = _FAMILIES if mass == "both" else [mass]
    members = {name: _members(outcomes, name, population.uses_dispersions) for name in names}
    cosmology = settings["omega_m"], settings["h0_prior"]
    models = {
        name: PopulationModel(list(own.values()), population, interim, *cosmology)
        for name, own in members.items()
    }
    found = fit_families(
        models, np.random.default_rng(settings["seed"]), settings.get("family_weights")
    )
    best = max(found.weights, key=found.weights.__getitem__)
    modelled = modelled_dispersions(models[best], found.fits[best].samples)
    for i, sigma_v in zip(members[best], modelled, strict=True):
        outcomes[i] = replace(outcomes[i], modelled_sigma_v=sigma_v)
    lenses = [outcomes[i].name for i in members[best]]
    warnings = outliers(models[best], found.fits[best].samples, lenses, not discordant)
    warnings += found.mixed.warnings + _population_warnings(models[best].lenses, population)
    return found, warnings


def _assumption(mass: str, population: Population | None) -> str:
    family = _FAMILIES.get(mass) or " or ".join(_FAMILIES.values())
    return f"each main lens is {family}, with {(population or Population()).assumptions}"


def _leaning(outcomes: Sequence[Outcome], interim: Distribution | None, **cosmology: Any) -> float:
    """How far H0 moves with the prior's mean gamma; NaN where that is not known."""
    likelihoods = [lens.likelihood for lens in outcomes if lens.used and lens.likelihood]
    if not interim or not interim.std or interim.log or any(x.slope is None for x in likelihoods):
        return np.nan
    return slope_sensitivity(likelihoods, interim, _SLOPE_SHIFT, **cosmology)


def _bias_floor(outcomes: Sequence[Outcome], network: str) -> float:
    """The share of H0 by which the network's lenses may bias it; 0 if most are the fit's."""
    methods = Counter(lens.method for lens in outcomes if lens.used)
    return BIAS_FLOORS.get(network, max(BIAS_FLOORS.values())) * (methods["bnn"] > methods["fit"])


def _family_weights(summary: dict[str, Any], settings: dict[str, Any]) -> dict[str, float]:
    """The weights of the joint result's families. Without a joint result they are equal."""
    if "families" in summary:
        return {name: family["weight"] for name, family in summary["families"].items()}
    names = list(_FAMILIES) if settings["mass"] == "both" else [settings["mass"]]
    return settings.get("family_weights") or dict.fromkeys(names, 1 / len(names))


def _counts(outcomes: Sequence[Outcome]) -> dict[str, int]:
    counts = Counter(lens.status for lens in outcomes)
    return {
        "n_lenses": len(outcomes) - counts["band"],
        "n_used": counts["ok"],
        **{f"n_{status}": counts[status] for status in ("modelled", "flagged", "failed")},
        "n_bands": counts["band"],
        "n_dispersions": sum(lens.modelled_sigma_v is not None for lens in outcomes),
    }


def joint_results(
    outcomes: list[Outcome],
    settings: dict[str, Any],
    digest: str,
    warnings: Sequence[str],
    unused: Sequence[str],
    interim: Distribution | None = None,
    population: Population | None = None,
    blind: bool = False,
) -> Results:
    """Combine the lenses that are ok. `interim` is the prior on gamma of their analysis.

    `warnings` are those of the input, and `unused` lists its columns that were not read. A
    `blind` result holds neither H0, nor a distance, nor the mass sheet.
    """
    cosmology = {key: settings[key] for key in ("omega_m", "h0_prior")}
    published, given = "table" in settings, outcomes
    outcomes = [lens.at_stated_redshifts(settings["omega_m"]) for lens in given]
    outcomes = [
        lens.doubted(worded(absurd_distance(lens.likelihood, published, **cosmology), blind))
        if lens.likelihood
        else lens
        for lens in outcomes
    ]
    likelihoods = [lens.likelihood for lens in outcomes if lens.used and lens.likelihood]
    summary: dict[str, Any] = dict.fromkeys(SUMMARY_KEYS)
    joint, samples, warnings, influence = None, None, list(warnings), None
    if likelihoods:
        names = [lens.name for lens in outcomes if lens.used]
        discord = ""
        if not (population and population.has_scatter):
            discord = disagreement(likelihoods, names, settings["omega_m"])
            warnings += filter(None, [discord])
        joint = joint_h0(likelihoods, **cosmology)
        plain, influence = joint.summary(), joint.influence
        if population or settings["mass"] == "both":
            if reweighted := interim if population else None:
                check_reweighting(likelihoods, reweighted)
            found, more = _with_population(
                outcomes, settings, reweighted, population or Population(), bool(discord)
            )
            joint, samples, warnings = found.mixed.h0, found.mixed.samples, warnings + more
            summary["without_population"] = plain
            summary["population"] = samples.select_dtypes("number").agg(["mean", "std"]).to_dict()
            summary["families"] = {
                name: {"weight": found.weights[name], **fit.h0.summary()}
                for name, fit in found.fits.items()
            }
        elif np.isfinite(shift := _leaning(outcomes, interim, **cosmology)):
            summary["h0_shift_from_prior"] = shift
            if abs(shift) > 0.5 * plain["h0_std"]:
                sentence = (
                    f"H0 leans on the prior of gamma: raising its mean by {_SLOPE_SHIFT} moves H0 "
                    "by {}. --hierarchical infers that mean from the lenses"
                )
                sizes = f"{shift:+.2f} km/s/Mpc", f"{shift / plain['h0_median']:+.1%}"
                warnings.append(Revealing(*map(sentence.format, sizes)))
        summary |= joint.summary()
        if share := _bias_floor(outcomes, settings.get("network", "")):
            summary["h0_bias_floor"] = floor = share * summary["h0_median"]
            sentence = (
                "the statistical uncertainty is below the network's bias floor of {}, which mock "
                "lenses show; add that to the uncertainty"
            )
            sizes = f"{floor:.2f} km/s/Mpc", f"{share:.1%}"
            warnings += [Revealing(*map(sentence.format, sizes))] * (summary["h0_std"] < floor)
        gap = min(abs(summary["h0_median"] - edge) for edge in settings["h0_prior"])
        if gap < 1.5 * summary["h0_std"]:
            warnings.append(
                Revealing("the H0 prior's edge cuts the posterior off; widen --h0-prior")
            )
    weights = _family_weights(summary, settings)
    outcomes = [  # with the distances as they were measured
        replace(own, status=x.status, reason=x.reason, modelled_sigma_v=x.modelled_sigma_v)
        for own, x in zip(given, outcomes, strict=True)
    ]
    outcomes = [with_family_weights(lens, weights) for lens in outcomes]
    mixed = [with_mixed_distance(lens, weights) for lens in outcomes]
    lenses = lens_table(mixed, **cosmology)
    if influence is not None:
        lenses.loc[[lens.used for lens in outcomes], "influence"] = influence
    summary |= _counts(outcomes) | {
        "assumes": _assumption(settings["mass"], population),
        "warnings": list(filter(None, (worded(text, blind) for text in warnings))),
        "unused_columns": list(unused),
        "settings": settings,
        "versions": versions(),
        "digest": digest,
    }
    results = Results(summary, lenses, outcomes, joint, samples, weights, interim)
    return blinded(results, mixed) if blind else results
