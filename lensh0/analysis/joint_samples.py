"""From the weighted models of a fit to its tables: samples, alternatives and companions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from helpers.failure import LensFailure
from helpers.h0.delays import Delays
from helpers.h0.importance import DelayFit, delay_fit
from helpers.h0.likelihood import from_gaussians
from helpers.lensing.model import E1, E2, GAMMA, GAMMA1, GAMMA2
from helpers.mixture import log_sum, normalised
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
    fits, size = dict[int, DelayFit](), max(_EFFECTIVE // len(variants), _FEWEST_EFFECTIVE)
    for i, (_, _, own) in enumerate(variants):
        try:
            fits[i] = delay_fit(own.gaussian, delays, rng, size, own.transform, own.fermat)
        except LensFailure:
            if not i:
                raise
    before = np.log([variants[i].weight for i in fits])
    after = before + [fit.log_evidence for fit in fits.values()]
    shares, parts = normalised(after), list(fits.values())
    index = np.repeat(list(fits), [len(fit.weights) for fit in parts])
    if len(parts) == 1:
        return parts[0], index
    models, ddt, best, error = (
        np.concatenate([getattr(fit, key) for fit in parts])
        for key in ("models", "ddt", "best", "error")
    )
    weights = np.concatenate(
        [share * fit.weights for share, fit in zip(shares, parts, strict=True)]
    )
    redshifts, kappa = (delays.z_lens, delays.z_source), (delays.kappa_ext, delays.kappa_ext_err)
    likelihood = from_gaussians(best, error, weights, redshifts, kappa, models[:, GAMMA])
    effective = 1 / (shares**2 / [fit.likelihood.effective_samples for fit in parts]).sum()
    likelihood = replace(likelihood, effective_samples=float(effective))
    problem, evidence = parts[shares.argmax()].problem, float(log_sum(after) - log_sum(before))
    return DelayFit(likelihood, models, weights, ddt, problem, best, error, evidence), index


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted mean and standard deviation."""
    mean = np.average(values, weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights) ** 0.5)


def _middle(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted median and half the 68% interval, which a long tail does not inflate."""
    known = np.isfinite(values)
    if not weights[known].any():
        return np.nan, np.nan
    shares = [0.16, 0.5, 0.84]
    low, median, high = np.quantile(
        values[known], shares, weights=weights[known], method="inverted_cdf"
    )
    return float(median), float(high - low) / 2


def _in_file_frame(posterior: FitPosterior, models: np.ndarray) -> dict[str, np.ndarray]:
    """The columns (n,) of models (n, p) by name, with positions from the centre of the file."""
    columns, origin = zip(posterior.names, models.T, strict=True), complex(*posterior.origin)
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
    (chosen, weights), posterior = (
        thinned(weights, _ROWS * min(len(variants), 2), rng),
        variants[0].posterior,
    )
    models = models[chosen]
    columns = {"weight": weights, **_in_file_frame(posterior, models)}
    fermat, magnifications = posterior.fermat(models), posterior.magnifications(models)
    columns |= {f"fermat_{x}": each for x, each in zip(LABELS[1:], fermat.T, strict=False)}
    columns |= {f"mu_{x}": each for x, each in zip(LABELS, magnifications.T, strict=False)}
    columns |= {} if ddt is None else {"ddt": ddt[chosen]}
    names = np.array([variant.name for variant in variants])
    return columns | {"family": np.full(len(chosen), family), "variant": names[index[chosen]]}


def systematics(
    variants: Sequence[Variant], family: str, draws: Draws, fit: DelayFit | None, index: np.ndarray
) -> tuple[dict[str, Any], ...]:
    """One row for each variant: gamma given the pixels, and its weight and D_dt with any delays."""
    rows = []
    for i, variant in enumerate(variants):
        own, gamma, ddt = draws.variants == i, (np.nan, np.nan), (np.nan, np.nan)
        if draws.weights[own].any():
            gamma = _moments(draws.models[own, GAMMA], draws.weights[own])
        weights = fit.weights[index == i] if fit else draws.weights[own]
        if fit:
            ddt = _middle(fit.ddt[index == i], weights)
        row = {"family": family, "variant": variant.name, "weight": float(weights.sum())}
        rows.append(
            row | dict(zip(("gamma", "gamma_std", "ddt", "ddt_std"), gamma + ddt, strict=True))
        )
    return tuple(rows)


def companion_rows(posterior: FitPosterior, draws: Draws) -> tuple[dict[str, Any], ...]:
    """Each companion's position and Einstein radius given the pixels, in arcsec."""
    columns, rows = _in_file_frame(posterior, draws.models), []
    unknown = np.full(len(draws.weights), np.nan)  # a group's halo need have no Einstein radius
    for member in posterior.mass.members[1:]:
        (x, _), (y, _), (mean, std) = (
            _moments(columns.get(column_name(member.name, key), unknown), draws.weights)
            for key in ("x", "y", "theta_E")
        )
        row = {"name": member.name, "x": x, "y": y, "z": member.redshift or np.nan}
        rows.append(row | {"theta_E": mean, "theta_E_std": std, "listed": member.probability == 1})
    return tuple(rows)


def derived_columns(
    posterior: FitPosterior, draws: Draws, rng: np.random.Generator
) -> dict[str, float]:
    """The magnifications, the mass's axis ratio, the shear, and their angles in degrees from x."""
    chosen, weights = thinned(draws.weights, _MAGNIFIED, rng)
    magnifications = posterior.magnifications(draws.models[chosen]).T
    pairs = {f"mu_{x}": _middle(mu, weights) for x, mu in zip(LABELS, magnifications, strict=False)}
    e, shear = (
        draws.models[:, x] + 1j * draws.models[:, y] for x, y in ((E1, E2), (GAMMA1, GAMMA2))
    )
    for size, angle, sizes, z in (
        ("q", "phi", (1 - np.abs(e)) / (1 + np.abs(e)), e),
        ("shear", "shear_phi", np.abs(shear), shear),
    ):
        mean = np.angle(draws.weights @ z)
        turns = np.degrees(mean + np.angle(z * np.exp(-1j * mean))) / 2
        pairs |= {size: _moments(sizes, draws.weights), angle: _moments(turns, draws.weights)}
    return {
        f"{name}{end}": x
        for name, pair in pairs.items()
        for end, x in zip(("", "_std"), pair, strict=True)
    }
