"""From a row of `combine`'s table to a lens's outcome."""

import hashlib
import re
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from helpers.files import InputError
from helpers.h0.likelihood import DdtLikelihood, Form, from_samples, nodes
from lensh0.cosmology.kinematics import from_published
from lensh0.cosmology.lenses import POWER_LAW_FAMILY, Constraints, with_kappa
from lensh0.inputs.chains import read_chain, with_convergence
from lensh0.inputs.columns import column_key
from lensh0.inputs.convergence import Convergence
from lensh0.inputs.published import ChainEntry
from lensh0.outputs.outcome import Outcome

_PULLS = ndtri((np.arange(4000) + 0.5) / 4000)


def _from_percentiles(entry: ChainEntry, median: float, low: float, high: float) -> DdtLikelihood:
    """A normal likelihood, or for unequal errors the shifted lognormal with these percentiles."""
    normal = from_samples(
        median + (high - low) / 2 * _PULLS, entry.z_lens, entry.z_source, None, "normal"
    )
    if abs(skew := np.log((high - median) / (median - low))) < 1e-3:
        return normal
    ddt = np.exp(nodes(normal.centre, normal.width))
    stretched = (1 + (ddt - median) * np.expm1(skew) / (high - median)).clip(1e-30)
    table = -0.5 * (np.log(stretched) / skew) ** 2 - np.log(stretched)
    return replace(normal, table=table - table.max())


def _chain(entry: ChainEntry, form: Form, seen: dict[bytes, str]) -> tuple[DdtLikelihood, Outcome]:
    """The likelihood of a row's samples as they are, and its outcome with a normal kappa_ext."""
    assert entry.samples
    ddt, weights, unused = read_chain(entry.samples)
    first = seen.setdefault(hashlib.sha256(np.sort(ddt).tobytes()).digest(), entry.name)
    plain = likelihood = from_samples(ddt, entry.z_lens, entry.z_source, weights, form)
    if entry.kappa and not entry.kappa_samples:
        ddt = with_convergence(ddt, *entry.kappa)
        likelihood = from_samples(ddt, entry.z_lens, entry.z_source, weights, form)
    assumed = {"samples": f"{len(ddt)} in {entry.samples.name}"}
    notes = (f"unused columns of the samples: {', '.join(unused)}",) if unused else ()
    size = float(likelihood.effective_samples)
    return plain, Outcome(entry.name, "ok", "", likelihood, notes=notes, assumed=assumed).doubted(
        f"only {size:.0f} effective samples of D_dt" * (size < 50),
        f"it has the same samples as {first!r}, which would count twice" * (first != entry.name),
        *(
            f"the samples' column {label!r} is not applied; if ddt includes it, delete the column"
            for label in unused
            if not entry.kappa and re.search("kappa|kext|convergence", column_key(label))
        ),
    )


def published_outcome(
    entry: ChainEntry, form: Form, kinematics: bool, seen: dict[bytes, str]
) -> Outcome:
    """Of one row, with its dispersions if `kinematics`. `seen` names earlier chains by digest."""
    kappa = entry.kappa_samples or Convergence.normal(*entry.kappa or (0.0, 0.0))
    plain, outcome, stars = None, Outcome(entry.name, "modelled"), None
    try:
        if cause := entry.error or (kinematics and entry.kinematics_error):
            raise InputError(cause)
        if entry.samples:
            plain, outcome = _chain(entry, form, seen)
        elif entry.ddt:
            plain, outcome = _from_percentiles(entry, *entry.ddt), Outcome(entry.name, "ok")
    except ValueError as error:
        return Outcome(entry.name, "failed", f"{entry.where}: {error}")
    if plain and (entry.kappa_samples or entry.ddt):
        outcome = replace(outcome, likelihood=with_kappa(plain, kappa))
    stated = "{:.3g} ± {:.3g}, applied".format(*entry.kappa) if entry.kappa else ""
    assumed = {"κ_ext": stated or ("already in the samples" if plain else "none")}
    if kinematics and entry.dispersions and entry.theta_E and entry.gamma and entry.r_eff:
        redshifts = entry.z_lens, entry.z_source
        stars = from_published(
            entry.dispersions, redshifts, entry.theta_E, entry.gamma, entry.r_eff
        )
        assumed["dispersions"] = entry.dispersions.description
        if plain and not entry.kappa:
            note = "kappa_ext is taken to be in the distance, and is left out of the dispersions"
            outcome = replace(outcome, notes=(*outcome.notes, note))
    ratio = entry.r_eff[0] / entry.theta_E[0] if entry.r_eff and entry.theta_E else np.nan
    constraints = {POWER_LAW_FAMILY: Constraints(plain, stars, kappa, ratio)}
    return replace(outcome, assumed=outcome.assumed | assumed, constraints=constraints)
