"""From a row of `combine`'s table to a lens's outcome."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from helpers.distribution import Distribution
from helpers.files import InputError, digest
from helpers.h0.likelihood import DdtLikelihood, Form, from_samples
from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.lenses import COMPOSITE, POWER_LAW_FAMILY, Constraints, with_kappa
from lensh0.cosmology.predicted_dispersions import from_published
from lensh0.cosmology.stored import StoredLens, read_stored
from lensh0.inputs.entry import file_digest
from lensh0.inputs.tables.chains import read_chain, read_families, with_convergence
from lensh0.inputs.tables.columns import column_key
from lensh0.inputs.tables.convergence import Convergence
from lensh0.inputs.tables.published import ChainEntry
from lensh0.inputs.tables.rows import redshifts_in_words

_REDSHIFT_ROUNDING = 1e-3  # by which a spreadsheet may have changed a row
# An uncertainty is a slip if it is under the first share of D_dt, or if with that of kappa_ext it
# is under the second and a tenth of the other rows'. The best real distances are known to 2%.
_LEAST_ERROR = 5e-4
_FORECAST_ERROR = 5e-3
_FEWEST_SAMPLES = 50  # effective ones of D_dt

_PULLS = ndtri((np.arange(4000) + 0.5) / 4000)


def _from_percentiles(entry: ChainEntry, median: float, low: float, high: float) -> DdtLikelihood:
    """A normal likelihood, or for unequal errors the shifted lognormal with these percentiles."""
    samples = median + (high - low) / 2 * _PULLS
    normal = from_samples(samples, entry.z_lens, entry.z_source, form="normal")
    skew = np.log((high - median) / (median - low))
    if abs(skew) < 1e-3:
        return normal
    ddt = np.exp(normal.grid)
    stretched = (1 + (ddt - median) * np.expm1(skew) / (high - median)).clip(1e-30)
    table = -0.5 * (np.log(stretched) / skew) ** 2 - np.log(stretched)
    return replace(normal, table=table - table.max())


def _with_plausible_errors(entries: Sequence[ChainEntry], outcomes: list[Outcome]) -> list[Outcome]:
    """Flag the distances that are far more precise than any lens allows."""
    widths = {}
    for i, lens in enumerate(outcomes):
        constraints = lens.under(POWER_LAW_FAMILY)
        if constraints and constraints.distance and not entries[i].likelihood:
            widths[i] = constraints.distance.width
    usual = float(np.quantile([0.0, *widths.values()], 0.75, method="higher"))
    for i, width in widths.items():
        _, kappa_error = entries[i].kappa or (0, 0)
        if width < _LEAST_ERROR or np.hypot(width, kappa_error) < min(_FORECAST_ERROR, usual / 10):
            what = "the samples' width" if entries[i].samples else "ddt_err"
            outcomes[i] = outcomes[i].doubted(
                f"{what} is {100 * width:.2g}% of D_dt, less than any lens allows; check that it "
                "is in Mpc, and not in Gpc, per cent or a fraction"
            )
    return outcomes


def _repeated(entry: ChainEntry, kinematics: bool, seen: dict[str, str]) -> str:
    """Whether an earlier row has a row's redshifts and its distance, or else its dispersions."""
    given: dict[str, object] = {}
    if entry.ddt:
        given["distance"] = entry.ddt[0]
    if kinematics and entry.dispersions:
        given["dispersions"] = (entry.dispersions[:2], entry.theta_E)
    if not given:
        return ""
    redshifts = f"{entry.z_lens:.2f} {entry.z_source:.2f}"
    first_rows = {
        what: seen.setdefault(f"{redshifts} {values}", entry.name) for what, values in given.items()
    }
    what = "distance" if entry.ddt else "dispersions"
    if first_rows[what] == entry.name:
        return ""
    return f"it has the same redshifts and {what} as {first_rows[what]!r}, which would count twice"


def _chain(
    entry: ChainEntry, form: Form, seen: dict[str, str]
) -> tuple[dict[str, DdtLikelihood], Outcome]:
    """Each family's likelihood from a row's samples as they are, and the row's outcome.

    The outcome has the power law's likelihood, with a normal kappa_ext.
    """
    assert entry.samples
    remark = doubt = ""
    if entry.composite_weight is None:
        chain = read_chain(entry.samples, entry.samples_column, entry.burn_in)
        ddt, weights, unused, remark, doubt, _ = chain
        chains = {POWER_LAW_FAMILY: (ddt, weights)}
    else:
        chains, unused = read_families(entry.samples, (POWER_LAW_FAMILY, COMPOSITE))
    distances = {
        family: from_samples(ddt, entry.z_lens, entry.z_source, weights, form)
        for family, (ddt, weights) in chains.items()
    }
    ddt, weights = chains[POWER_LAW_FAMILY]
    first_row = seen.setdefault(digest(np.sort(ddt)), entry.name)
    likelihood = distances[POWER_LAW_FAMILY]
    if entry.kappa and not entry.kappa_samples:
        ddt = with_convergence(ddt, *entry.kappa)
        likelihood = from_samples(ddt, entry.z_lens, entry.z_source, weights, form)

    count = sum(len(samples) for samples, _ in chains.values())
    assumed = {"samples": f"{count} in {entry.samples.name}"}
    remarks = [remark] if remark else []
    if unused:
        remarks.append(f"unused columns of the samples: {', '.join(unused[:10])}")
    if remarks:
        assumed["chain"] = "; ".join(remarks)

    doubts = [doubt]
    size = min(distance.effective_samples for distance in distances.values())
    if size < _FEWEST_SAMPLES:
        doubts.append(f"only {size:.0f} effective samples of D_dt")
    if first_row != entry.name:
        doubts.append(f"it has the same samples as {first_row!r}, which would count twice")
    doubts += [
        f"the samples' column {label!r} is not applied; if ddt includes it, delete the column"
        for label in unused
        if not entry.kappa and re.search("kappa|kext|convergence", column_key(label))
    ]
    outcome = Outcome(entry.name, "ok", likelihood=likelihood, assumed=assumed)
    return distances, outcome.doubted(*doubts)


def _distances(
    entry: ChainEntry, form: Form, kinematics: bool, seen: dict[str, str]
) -> tuple[dict[str, DdtLikelihood], Outcome]:
    """As `_chain`, for a row with samples, with percentiles or with no distance at all.

    Raises:
        ValueError: if the row or its samples cannot be used.
    """
    if entry.error:
        raise InputError(entry.error)
    if kinematics and entry.kinematics_error:
        raise InputError(entry.kinematics_error)
    if kinematics and entry.dispersions and entry.composite_weight is not None:
        raise InputError(
            "its dispersion is predicted from a power law, which its composite samples are "
            "not; give it the samples of --mass power-law, or use the dispersion in infer"
        )
    if entry.samples:
        return _chain(entry, form, seen)
    distances = {POWER_LAW_FAMILY: _from_percentiles(entry, *entry.ddt)} if entry.ddt else {}
    outcome = Outcome(entry.name, "ok" if distances else "modelled")
    return distances, outcome.doubted(_repeated(entry, kinematics, seen))


def published_outcome(
    entry: ChainEntry, form: Form, kinematics: bool, seen: dict[str, str]
) -> Outcome:
    """Of one row, with its dispersions if `kinematics`. `seen` names earlier chains by digest."""
    try:
        distances, outcome = _distances(entry, form, kinematics, seen)
    except ValueError as error:
        return Outcome(entry.name, "failed", f"{entry.where}: {error}")
    kappa = entry.kappa_samples or Convergence.normal(*entry.kappa or (0.0, 0.0))
    distance = distances.get(POWER_LAW_FAMILY)
    if distance and (entry.kappa_samples or entry.ddt):
        outcome = replace(outcome, likelihood=with_kappa(distance, kappa))

    assumed = dict(outcome.assumed)
    if entry.kappa:
        assumed["κ_ext"] = "{:.3g} ± {:.3g}, applied".format(*entry.kappa)
    else:
        assumed["κ_ext"] = "already in the samples" if distance else "none"
    if entry.uneven:
        assumed["uneven errors"] = entry.uneven

    stars = None
    if kinematics and entry.dispersions and entry.theta_E and entry.gamma and entry.r_eff:
        redshifts = entry.z_lens, entry.z_source
        stars = from_published(
            entry.dispersions, redshifts, entry.theta_E, entry.gamma, entry.r_eff
        )
        assumed["dispersions"] = entry.dispersions.description
        if distance and not entry.kappa:
            outcome = outcome.noted(
                "kappa_ext is taken to be in the distance, and is left out of the dispersions"
            )
    size_ratio = entry.r_eff[0] / entry.theta_E[0] if entry.r_eff and entry.theta_E else np.nan
    constraints = {
        family: Constraints(distances.get(family), stars, kappa, size_ratio)
        for family in distances or [POWER_LAW_FAMILY]
    }
    return replace(outcome, assumed=assumed, constraints=constraints)


def _stored(entry: ChainEntry) -> StoredLens:
    """A row's whole likelihood, which must still describe the row."""
    assert entry.likelihood
    stored = read_stored(entry.likelihood)
    remedy = "or empty the cell likelihood"
    if entry.kappa or entry.dispersions or entry.kinematics_error or entry.ddt:
        raise InputError(
            f"{entry.likelihood} already holds the distance, kappa_ext and dispersions; leave "
            f"those out, {remedy}"
        )
    for z_lens, z_source in (family.redshifts for family in stored.families.values()):
        if max(abs(z_lens - entry.z_lens), abs(z_source - entry.z_source)) > _REDSHIFT_ROUNDING:
            raise InputError(
                f"{entry.likelihood} is for z_lens = {z_lens:g} and z_source = {z_source:g}; "
                f"give those, {remedy}"
            )
    if stored.samples_digest != (file_digest(entry.samples) if entry.samples else ""):
        raise InputError(
            f"samples is not the file that was written with {entry.likelihood}; restore that "
            f"file, {remedy}"
        )
    return stored


def _from_stored(
    entry: ChainEntry, stored: StoredLens, outcome: Outcome, kinematics: bool
) -> Outcome:
    """A row's `outcome` from its samples, with the whole likelihood in their place."""
    families = {
        family: constraints if kinematics else replace(constraints, kinematics=None)
        for family, constraints in stored.families.items()
    }
    first = next(iter(families.values()))
    assert entry.likelihood
    assumed = {"likelihood": f"{entry.likelihood.name}, with its κ_ext and any dispersions"}
    return replace(
        outcome,
        likelihood=with_kappa(first.distance, first.kappa) if first.distance else None,
        constraints=families,
        assumed=assumed,
    )


def published_outcomes(
    entries: Sequence[ChainEntry], form: Form, kinematics: bool
) -> tuple[list[Outcome], Distribution | None]:
    """The outcome of each row, and the prior on gamma that all their distances were found under.

    A row that names a whole likelihood is given that. The prior is known only if all the rows with
    a distance do. Dispersions are read only with `kinematics`.
    """
    outcomes = []
    priors = set()
    seen: dict[str, str] = {}
    for entry in entries:
        outcome = published_outcome(entry, form, kinematics, seen)
        prior = None
        if entry.likelihood and outcome.status != "failed":
            try:
                stored = _stored(entry)
            except InputError as error:
                outcome = Outcome(entry.name, "failed", f"{entry.where}: {error}")
            else:
                outcome = _from_stored(entry, stored, outcome, kinematics)
                prior = stored.gamma_prior
        errors = entry.redshift_errors
        if any(errors):
            stated = {"redshifts": redshifts_in_words(entry.z_lens, entry.z_source, errors)}
            outcome = replace(outcome, redshift_errors=errors, assumed=outcome.assumed | stated)
        outcomes.append(replace(outcome, shared_errors=entry.shared_errors))
        if outcome.used:
            priors.add(prior)
    shared_prior = priors.pop() if len(priors) == 1 else None
    return _with_plausible_errors(entries, outcomes), shared_prior


def family_weights(entries: Sequence[ChainEntry], outcomes: Sequence[Outcome]) -> dict[str, float]:
    """The probability of each family of mass that the rows and their `outcomes` hold."""
    given = [entry.composite_weight for entry in entries if entry.composite_weight is not None]
    if given:
        return {POWER_LAW_FAMILY: 1 - min(given), COMPOSITE: min(given)}
    families = {family for lens in outcomes for family in lens.constraints}
    return {COMPOSITE if families == {COMPOSITE} else POWER_LAW_FAMILY: 1.0}
