"""From the weighted models of a fit to its tables: samples, alternatives and companions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from helpers.failure import LensFailure
from helpers.h0.delays import Delays
from helpers.h0.importance import DelayFit, delay_fit, likelihood_of
from helpers.lensing.model import E1, E2, GAMMA, GAMMA1, GAMMA2
from helpers.mixture import log_sum, median_and_spread, normalised
from helpers.simulation.prior import LABELS
from lensh0.fit.posterior.laplace import FitPosterior
from lensh0.fit.posterior.variants import Draws, Variant, thinned
from lensh0.fit.user_priors import column_name, frame_offset

_EFFECTIVE = 1500  # draws that reproduce the delays, shared between a lens's models
_FEWEST_EFFECTIVE = 300  # for one of them
_ROWS = 1000  # of a lens's samples; twice that where it has alternative models
_MAGNIFIED = 400  # draws from which the magnifications are summarised


def with_delays(
    variants: Sequence[Variant], delays: Delays, rng: np.random.Generator
) -> tuple[DelayFit, np.ndarray]:
    """The models of all the variants, weighted by the delays too; and each one's variant (n,).

    A variant's weight is multiplied by its evidence for the delays. One that hardly ever gives the
    observed images gets none, but if that is the baseline the lens fails.
    """
    size = max(_EFFECTIVE // len(variants), _FEWEST_EFFECTIVE)
    fits: dict[int, DelayFit] = {}
    for i, variant in enumerate(variants):
        posterior = variant.posterior
        try:
            fits[i] = delay_fit(
                posterior.gaussian, delays, rng, size, posterior.transform, posterior.fermat
            )
        except LensFailure:
            if i == 0:
                raise
    parts = list(fits.values())
    index = np.repeat(list(fits), [len(fit.weights) for fit in parts])
    if len(parts) == 1:
        return parts[0], index

    log_prior = np.log([variants[i].weight for i in fits])
    log_posterior = log_prior + [fit.log_evidence for fit in parts]
    shares = normalised(log_posterior)
    weights = np.concatenate(
        [share * fit.weights for share, fit in zip(shares, parts, strict=True)]
    )
    models = np.concatenate([fit.models for fit in parts])
    best = np.concatenate([fit.best for fit in parts])
    error = np.concatenate([fit.error for fit in parts])
    likelihood = likelihood_of(delays, best, error, weights, models[:, GAMMA])
    effective = 1 / (shares**2 / [fit.likelihood.effective_samples for fit in parts]).sum()
    joined = DelayFit(
        likelihood=replace(likelihood, effective_samples=float(effective)),
        models=models,
        weights=weights,
        ddt=np.concatenate([fit.ddt for fit in parts]),
        problem=parts[shares.argmax()].problem,
        best=best,
        error=error,
        log_evidence=float(log_sum(log_posterior) - log_sum(log_prior)),
    )
    return joined, index


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted mean and standard deviation."""
    mean = np.average(values, weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights) ** 0.5)


def _middle(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The `median_and_spread` of the finite values; NaN if those have no weight."""
    known = np.isfinite(values)
    if not weights[known].any():
        return np.nan, np.nan
    return median_and_spread(values[known], weights[known])


def _in_file_frame(posterior: FitPosterior, models: np.ndarray) -> dict[str, np.ndarray]:
    """The columns (n,) of models (n, p) by name, with positions from the centre of the file."""
    origin = complex(*posterior.origin)
    columns = zip(posterior.names, models.T, strict=True)
    return {name: values + frame_offset(name, origin) for name, values in columns}


def sample_columns(
    variants: Sequence[Variant],
    family: str,
    models: np.ndarray,
    weights: np.ndarray,
    index: np.ndarray,
    ddt: np.ndarray | None,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The columns of samples/NAME.csv, from weighted models, their variants and any D_dt (Mpc)."""
    posterior = variants[0].posterior
    chosen, weights = thinned(weights, _ROWS * min(len(variants), 2), rng)
    models = models[chosen]
    columns = {"weight": weights, **_in_file_frame(posterior, models)}
    for label, fermat in zip(LABELS[1:], posterior.fermat(models).T, strict=False):
        columns[f"fermat_{label}"] = fermat
    for label, magnification in zip(LABELS, posterior.magnifications(models).T, strict=False):
        columns[f"mu_{label}"] = magnification
    if ddt is not None:
        columns["ddt"] = ddt[chosen]
    names = np.array([variant.name for variant in variants])
    return columns | {"family": np.full(len(chosen), family), "variant": names[index[chosen]]}


def systematics(
    variants: Sequence[Variant], family: str, draws: Draws, fit: DelayFit | None, index: np.ndarray
) -> tuple[dict[str, Any], ...]:
    """One row for each variant: gamma given the pixels, and its weight and D_dt with any delays."""
    rows = []
    for i, variant in enumerate(variants):
        gamma = gamma_std = ddt = ddt_std = np.nan
        drawn = draws.variants == i
        weights = draws.weights[drawn]
        if weights.any():
            gamma, gamma_std = _moments(draws.models[drawn, GAMMA], weights)
        if fit:
            weights = fit.weights[index == i]
            ddt, ddt_std = _middle(fit.ddt[index == i], weights)
        rows.append(
            {
                "family": family,
                "variant": variant.name,
                "weight": float(weights.sum()),
                "gamma": gamma,
                "gamma_std": gamma_std,
                "ddt": ddt,
                "ddt_std": ddt_std,
            }
        )
    return tuple(rows)


def companion_rows(posterior: FitPosterior, draws: Draws) -> tuple[dict[str, Any], ...]:
    """Each companion's position and Einstein radius given the pixels, in arcsec."""
    columns = _in_file_frame(posterior, draws.models)
    unknown = np.full(len(draws.weights), np.nan)  # a group's halo need have no Einstein radius

    def moments(name: str, key: str) -> tuple[float, float]:
        return _moments(columns.get(column_name(name, key), unknown), draws.weights)

    rows = []
    for member in posterior.mass.members[1:]:
        theta_E, theta_E_std = moments(member.name, "theta_E")
        rows.append(
            {
                "name": member.name,
                "x": moments(member.name, "x")[0],
                "y": moments(member.name, "y")[0],
                "z": member.redshift or np.nan,
                "theta_E": theta_E,
                "theta_E_std": theta_E_std,
                "listed": member.probability == 1,
            }
        )
    return tuple(rows)


def _angles(spin_two: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The angles (n,) of complex ellipticities or shears, in degrees within 90 of their mean's."""
    mean = np.angle(weights @ spin_two)
    return np.degrees(mean + np.angle(spin_two * np.exp(-1j * mean))) / 2


def derived_columns(
    posterior: FitPosterior, draws: Draws, rng: np.random.Generator
) -> dict[str, float]:
    """The magnifications, the mass's axis ratio, the shear, and their angles in degrees from x."""
    columns = {}
    chosen, weights = thinned(draws.weights, _MAGNIFIED, rng)
    magnifications = posterior.magnifications(draws.models[chosen])
    for label, values in zip(LABELS, magnifications.T, strict=False):
        columns[f"mu_{label}"], columns[f"mu_{label}_std"] = _middle(values, weights)
    ellipticity = draws.models[:, E1] + 1j * draws.models[:, E2]
    shear = draws.models[:, GAMMA1] + 1j * draws.models[:, GAMMA2]
    shapes = {
        "q": (1 - np.abs(ellipticity)) / (1 + np.abs(ellipticity)),
        "phi": _angles(ellipticity, draws.weights),
        "shear": np.abs(shear),
        "shear_phi": _angles(shear, draws.weights),
    }
    for name, values in shapes.items():
        columns[name], columns[f"{name}_std"] = _moments(values, draws.weights)
    return columns
