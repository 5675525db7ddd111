"""The joint posterior of a run's lenses: on a grid, or with their population by a chain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from helpers.distribution import Distribution
from helpers.h0.joint import H0Posterior, joint_h0
from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.defaults import with_other_anisotropy
from lensh0.cosmology.families import fit_families
from lensh0.cosmology.hierarchy import SHARED, total_scatter
from lensh0.cosmology.lenses import COMPOSITE, POWER_LAW_FAMILY, Constraints
from lensh0.cosmology.modelled_dispersions import modelled_dispersions
from lensh0.cosmology.population import Population, PopulationModel
from lensh0.cosmology.scatter import scattered_h0

_SHORT_CHAIN = 600  # steps, which place a median to about a tenth of its uncertainty


@dataclass(frozen=True, eq=False)
class Posterior:
    """H0, and what else the lenses say together.

    Attributes:
        scatter: the posterior median of the distances' scatter, as a fraction.
        outliers: by a lens's row, the probabilities (3,) that it is an outlier, that its distance
            is, and that its dispersions are.
        samples: of the population's free parameters, if a chain was run.
        families: each family of mass, with its weight and its summary of H0.
        sigma_v: by a lens's row, its modelled dispersions and their errors (2, k), in km/s.
        anisotropy_shift: the share by which H0 moves under the other kind of anisotropy.
    """

    h0: H0Posterior
    scatter: float = 0.0
    outliers: dict[int, np.ndarray] = field(default_factory=dict)
    samples: pd.DataFrame | None = None
    families: dict[str, dict[str, float]] = field(default_factory=dict)
    sigma_v: dict[int, np.ndarray | None] = field(default_factory=dict)
    anisotropy_shift: float | None = None
    warnings: list[str] = field(default_factory=list)


def family_names(mass: str) -> list[str]:
    """The families that a run's setting `mass` stands for."""
    return [POWER_LAW_FAMILY, COMPOSITE] if mass == "both" else [mass]


def on_grid(
    outcomes: Sequence[Outcome], priors: Population, omega_m: float, h0_prior: tuple[float, float]
) -> Posterior:
    """From the distances alone, with no mass sheet. Only the scatter and outliers are free."""
    used = {i: lens.likelihood for i, lens in enumerate(outcomes) if lens.used and lens.likelihood}
    shared_errors = np.array([outcomes[i].shared_errors for i in used])
    likelihoods = list(used.values())
    fraction = priors.outlier_fraction or 0.0
    if not (priors.distance_scatter or fraction or shared_errors.any()):
        return Posterior(joint_h0(likelihoods, omega_m, h0_prior))
    fit = scattered_h0(
        likelihoods, shared_errors, priors.distance_scatter, fraction, omega_m, h0_prior
    )
    outliers = np.outer(fit.outlier_probability, [1, 1, 0])
    return Posterior(fit.h0, fit.scatter, dict(zip(used, outliers, strict=True)))


def members(outcomes: Sequence[Outcome], family: str, dispersions: bool) -> dict[int, Constraints]:
    """What the population has of each trusted lens, by its row, with or without `dispersions`."""
    found = {}
    for i, lens in enumerate(outcomes):
        constraints = lens.under(family) or Constraints(lens.likelihood)
        stars = constraints.kinematics if dispersions else None
        if lens.used or (lens.status == "modelled" and stars and not lens.repeats):
            found[i] = replace(constraints, kinematics=stars, shared_errors=lens.shared_errors)
    return found


def _idle_priors(lenses: Sequence[Constraints], population: Population) -> list[str]:
    surveys = {lens.kinematics.survey for lens in lenses if lens.kinematics}
    warnings = [
        f"no dispersion that was used has the survey {survey!r}, so its dispersion_error is idle"
        for survey in population.dispersion_error or ()
        if survey not in surveys
    ]
    n = sum(np.isnan(lens.size_ratio) for lens in lenses)
    if population.mass_sheet_slope and n:
        warnings.append(f"{n} lenses lack r_eff or theta_E, so mass_sheet_slope leaves them alone")
    if population.shape_slope and all(lens.axis_ratio == 1 for lens in lenses if lens.kinematics):
        warnings.append("only the fit measures the galaxies' axis ratios, so shape_slope is idle")
    return warnings


def by_chain(
    outcomes: Sequence[Outcome],
    population: Population,
    interim: Distribution | None,
    settings: Mapping[str, Any],
) -> Posterior:
    """With the `population`, under each of the run's families of mass.

    The lenses are reweighted from the `interim` prior on gamma, if there is one.
    """
    rng = np.random.default_rng(settings["seed"])
    model_of = partial(
        PopulationModel, interim=interim, omega_m=settings["omega_m"], h0_prior=settings["h0_prior"]
    )
    lenses = {
        name: members(outcomes, name, population.uses_dispersions)
        for name in family_names(settings["mass"])
    }
    models = {name: model_of(list(rows.values()), population) for name, rows in lenses.items()}
    families = fit_families(models, rng, settings.get("family_weights"))

    # What is said of single lenses is said under the likelier family.
    likeliest = max(families.weights, key=lambda name: families.weights[name])
    rows = lenses[likeliest]
    model = models[likeliest]
    samples = families.fits[likeliest].samples
    anisotropy_shift = None
    if any(lens.kinematics for lens in model.lenses):
        other = model_of(model.given, with_other_anisotropy(population))
        moved = other.fit(rng, _SHORT_CHAIN).samples["h0"].median()
        anisotropy_shift = float(moved / samples["h0"].median() - 1)
    return Posterior(
        h0=families.mixed.h0,
        scatter=float(np.median(total_scatter(model.fixed | dict(families.mixed.samples)))),
        outliers=dict(zip(rows, model.outlier_probabilities(samples), strict=True)),
        samples=families.mixed.samples.drop(columns=list(SHARED), errors="ignore"),
        families={
            name: {"weight": families.weights[name], **fit.h0.summary()}
            for name, fit in families.fits.items()
        },
        sigma_v=dict(zip(rows, modelled_dispersions(model, samples), strict=True)),
        anisotropy_shift=anisotropy_shift,
        warnings=families.mixed.warnings + _idle_priors(model.lenses, population),
    )
