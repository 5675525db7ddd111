"""From the lenses' outcomes to the results of a run: the joint H0, and its warnings."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from helpers.distribution import Distribution
from helpers.h0.joint import SUMMARY_KEYS
from lensh0.analysis.joint_posterior import Posterior, by_chain, family_names, members, on_grid
from lensh0.analysis.outcome import Outcome
from lensh0.analysis.shared_errors import bias_floor, shift_from_prior, with_shared_error
from lensh0.analysis.weighting import with_family_weights, with_mixed_distance
from lensh0.cosmology.consistency import (
    REACHED,
    WIDE_H0_PRIOR,
    absurd_distance,
    disagreement,
    edge_density,
    is_cut_off,
)
from lensh0.cosmology.defaults import with_defaults, with_slopes
from lensh0.cosmology.disclosure import worded
from lensh0.cosmology.lenses import COMPOSITE, POWER_LAW_FAMILY
from lensh0.cosmology.population import Population
from lensh0.cosmology.slopes import check_reweighting

_FAMILIES = {POWER_LAW_FAMILY: "a power law", COMPOSITE: "stars in an NFW halo"}
_SUSPECT = 0.3  # a lens's probability of being an outlier, from which it is named
_NAMED = 5  # outliers


@dataclass(frozen=True, eq=False)
class JointResult:
    """What a run's lenses say together.

    Attributes:
        summary: the keys of summary.json that describe the result.
        outcomes: each row's, with its samples weighted over the families of mass.
        mixed: the same, each with the likelihood of D_dt that mixes those families.
        posterior: None if there is no H0.
        influence: by a used lens's row, how far it moves H0, in km/s/Mpc.
        h0_prior: the limits in force, in km/s/Mpc.
        family_weights: by the family of mass.
        gamma_prior: that under which the lenses were analysed.
    """

    summary: dict[str, Any]
    outcomes: list[Outcome]
    mixed: list[Outcome]
    posterior: Posterior | None
    influence: dict[int, float]
    h0_prior: tuple[float, float]
    family_weights: dict[str, float]
    gamma_prior: Distribution | None


def _outlier_warnings(outcomes: Sequence[Outcome], posterior: Posterior) -> Iterator[str]:
    suspects = [row for row, chances in posterior.outliers.items() if chances[0] > _SUSPECT]
    suspects.sort(key=lambda row: -posterior.outliers[row][0])
    for row in suspects[:_NAMED]:
        name = outcomes[row].name
        probability, of_distance, of_stars = posterior.outliers[row]
        cause = "its distance misses the other measurements; check its delays and redshifts"
        if of_stars > of_distance:
            cause = "its dispersion misses the other measurements; check it, theta_E and r_eff"
        yield (
            f"{name!r} is an outlier with a probability of {probability:.0%}, and counts that much "
            f"less: {cause}"
        )
    if len(suspects) > _NAMED:
        yield f"{len(suspects) - _NAMED} more lenses may be outliers; see outlier_probability"


def _posterior(
    outcomes: Sequence[Outcome],
    settings: dict[str, Any],
    given: Population | None,
    priors: Population,
    interim: Distribution | None,
) -> tuple[Posterior, Posterior]:
    """The posterior under the run's `priors`, and that with no population and no mass sheet.

    `given` holds those of the priors that the user named.
    """
    omega_m, h0_prior = settings["omega_m"], settings["h0_prior"]
    used = {lens.name: lens.likelihood for lens in outcomes if lens.used and lens.likelihood}
    usual = with_defaults(None, settings["scatter"], dispersions=False, composite=False)
    posterior = distances_alone = on_grid(outcomes, usual, omega_m, h0_prior)
    if interim:
        check_reweighting(list(used.values()), interim)
    if given or priors != usual or settings["mass"] == "both":
        posterior = by_chain(outcomes, priors, interim, settings)
    warnings = [*posterior.warnings, *_outlier_warnings(outcomes, posterior)]
    if not priors.has_scatter:
        warnings.append(
            disagreement(list(used.values()), list(used), omega_m, posterior.scatter > 0)
        )
    return replace(posterior, warnings=warnings), distances_alone


def _without_h0(h0_prior: tuple[float, float]) -> str:
    low, high = h0_prior
    return (
        f"the posterior of H0 reaches the edge of its prior, {low:.0f} to {high:.0f} km/s/Mpc, "
        "which would decide the result; check the units and the redshifts, or widen --h0-prior"
    )


def _summary(
    posterior: Posterior, distances_alone: Posterior, h0_prior: tuple[float, float]
) -> dict[str, Any]:
    """The keys of summary.json that describe the posterior."""
    summary: dict[str, Any] = posterior.h0.summary() | {"distance_scatter": posterior.scatter}
    if posterior.samples is not None:
        numbers = posterior.samples.select_dtypes("number")
        is_cut = is_cut_off(distances_alone.h0, h0_prior)
        summary |= {
            "without_population": dict.fromkeys(SUMMARY_KEYS)
            if is_cut
            else distances_alone.h0.summary(),
            "population": numbers.agg(["mean", "std"]).to_dict(),
            "families": posterior.families,
        }
    if posterior.anisotropy_shift is not None:
        summary["anisotropy_shift"] = posterior.anisotropy_shift
    return summary


def _family_weights(posterior: Posterior | None, settings: dict[str, Any]) -> dict[str, float]:
    """The weights of the joint result's families. Without a joint result they are equal."""
    if posterior and posterior.families:
        return {name: family["weight"] for name, family in posterior.families.items()}
    names = family_names(settings["mass"])
    return settings.get("family_weights") or dict.fromkeys(names, 1 / len(names))


def _counts(outcomes: Sequence[Outcome]) -> dict[str, int]:
    counts = Counter(lens.status for lens in outcomes)
    return {
        "n_lenses": len(outcomes) - counts["band"],
        "n_used": sum(lens.used for lens in outcomes),
        **{f"n_{status}": counts[status] for status in ("modelled", "flagged", "failed")},
        "n_bands": counts["band"],
        "n_dispersions": sum(lens.modelled_sigma_v is not None for lens in outcomes),
    }


def _plausible(lens: Outcome, settings: dict[str, Any], blind: bool) -> Outcome:
    """Flagged if its distance needs an H0 far outside the prior."""
    likelihood = lens.at_stated_redshifts(settings["omega_m"]).likelihood
    if likelihood is None:
        return lens
    is_chain = "table" in settings
    doubt = absurd_distance(likelihood, is_chain, settings["omega_m"], settings["h0_prior"])
    return lens.doubted(worded(doubt, blind))


def _systematic_keys(
    outcomes: Sequence[Outcome], h0: float, shift: float | None, floor: float
) -> dict[str, float]:
    """The keys of summary.json that give the shared errors, which are shares of H0, in km/s/Mpc."""
    keys = {}
    if shift is not None:
        keys["h0_shift_from_prior"] = shift * h0
    if any(lens.used and lens.method == "bnn" for lens in outcomes):
        keys["h0_bias_floor"] = floor * h0
    return keys


def joint_results(
    outcomes: list[Outcome],
    settings: dict[str, Any],
    warnings: Sequence[str],
    unused: Sequence[str],
    interim: Distribution | None = None,
    population: Population | None = None,
    blind: bool = False,
) -> JointResult:
    """Combine the lenses that are ok. `interim` is the prior on gamma of their analysis.

    `warnings` are those of the input, and `unused` lists its columns that were not read. The
    `population` holds the user's priors. The warnings of a `blind` result give nothing away.
    """
    omega_m = settings["omega_m"]
    mass = settings["mass"]
    low, high = settings["h0_prior"]
    if blind:  # a narrow prior would show where H0 lies, by cutting its posterior off
        low, high = min(low, WIDE_H0_PRIOR[0]), max(high, WIDE_H0_PRIOR[1])
    h0_prior = (low, high)
    warnings = list(warnings)
    in_force = settings | {"h0_prior": h0_prior}
    outcomes = [_plausible(lens, in_force, blind) for lens in outcomes]
    stated = [lens.at_stated_redshifts(omega_m) for lens in outcomes]

    trusted = members(stated, POWER_LAW_FAMILY, dispersions=True).values()
    dispersions = any(lens.kinematics for lens in trusted)
    priors = with_defaults(population, settings["scatter"], dispersions, mass != POWER_LAW_FAMILY)
    reweighted = interim if population and population.has_slopes else None
    shift = None
    if reweighted:
        priors = with_slopes(priors, reweighted)
    elif "table" not in settings:  # a table of chains brings this error along
        shift = shift_from_prior(stated, interim, omega_m, h0_prior)
    floor = bias_floor(settings.get("network", ""))
    outcomes = [with_shared_error(lens, floor, shift or 0.0) for lens in outcomes]
    stated = [with_shared_error(lens, floor, shift or 0.0) for lens in stated]

    summary: dict[str, Any] = dict.fromkeys((*SUMMARY_KEYS, "distance_scatter"))
    posterior = distances_alone = None
    if any(lens.used for lens in outcomes):
        posterior, distances_alone = _posterior(stated, in_force, population, priors, reweighted)
        if is_cut_off(posterior.h0, h0_prior):
            summary["no_h0"] = _without_h0(h0_prior)
            warnings.append(summary["no_h0"])
            posterior = distances_alone = None
    if posterior and distances_alone:
        summary |= _summary(posterior, distances_alone, h0_prior)
        warnings += posterior.warnings
        if edge_density(posterior.h0) > REACHED:
            warnings.append("the H0 prior's edge cuts the posterior off; widen --h0-prior")
        summary |= _systematic_keys(outcomes, summary["h0_median"], shift, floor)
        for i, sigma_v in posterior.sigma_v.items():
            outcomes[i] = replace(outcomes[i], modelled_sigma_v=sigma_v)

    weights = _family_weights(posterior, settings)
    outcomes = [with_family_weights(lens, weights) for lens in outcomes]
    mixed = [with_mixed_distance(lens, weights) for lens in outcomes]
    used = [i for i, lens in enumerate(outcomes) if lens.used]
    influence = (
        dict(zip(used, distances_alone.h0.influence, strict=True)) if distances_alone else {}
    )
    families = " or ".join(_FAMILIES[name] for name in family_names(mass))
    if posterior and posterior.samples is not None:
        settings = settings | {"population": priors.described}
    warnings = [worded(text, blind) for text in warnings]
    summary |= _counts(outcomes) | {
        "assumes": f"each main lens is {families}, with {priors.assumptions}",
        "mass_sheet": priors.sheet_in_words,
        "warnings": [text for text in warnings if text],
        "unused_columns": list(unused),
        "settings": settings,
    }
    return JointResult(summary, outcomes, mixed, posterior, influence, h0_prior, weights, interim)
