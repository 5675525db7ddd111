"""One lens, from its light curves to its time delays."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from helpers.failure import LensFailure
from lensh0.delays import flags, kalman
from lensh0.delays.delay_posterior import Posterior
from lensh0.delays.fitting import Fit
from lensh0.delays.model import MICROLENSING, QUASAR, RED_NOISE, ZERO_POINT
from lensh0.delays.photometry import MIN_NIGHTS, fit_noise, nightly
from lensh0.delays.result import MAX_DELAY, Delay, LensDelays, Peak
from lensh0.inputs.light_curves import LightCurves

N_SAMPLES = 2000


def _decomposed(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """The points with the fit's parts, which add up: mag = gain × quasar + … + residual."""
    data = fit.model.data
    process = fit.model.process(fit.parameters)
    means = kalman.conditional_means(process, kalman.solve(process, data.value)[0])
    parts = means * process.coefficient
    shared = process.coefficient[:, ZERO_POINT + 1 :]
    return table[["time", "image", "telescope", "filter"]].assign(
        shifted_time=process.time,
        mag=data.value - parts[:, ZERO_POINT],
        mag_err=np.sqrt(process.noise - data.outlier_variance + (shared**2).sum(axis=1)),
        gain=process.coefficient[:, 0],
        quasar=means[:, QUASAR].sum(axis=1),
        microlensing=parts[:, MICROLENSING].sum(axis=1),
        red_noise=parts[:, RED_NOISE],
        residual=data.value - parts[:, : ZERO_POINT + 1].sum(axis=1),
        outlier=data.outlier_variance > 0,
    )


def _parameters(fit: Fit) -> dict[str, list[float]]:
    """All but the delays, by name and in their own units. The fit holds most as logarithms."""
    found = {}
    for name, at in fit.model.at.items():
        values = fit.parameters[at]
        if name == "delay" or not len(values):
            continue
        is_linear = name in ("filter_lag", "shared_noise")
        found[name] = (values if is_linear else np.exp(values)).tolist()
    return found


def _judged(
    posterior: Posterior, labels: tuple[str, ...], max_delay: float
) -> tuple[dict[tuple[str, str], Delay], np.ndarray]:
    """Each pair's delay, and the mask (n,) of the samples within the peak of every `ok` one."""
    quiet = flags.hardly_vary(posterior.fits[0])
    secure = np.ones(len(posterior.weight), bool)
    found, values = {}, {}
    for i, j in combinations(range(len(labels)), 2):
        pair = labels[i], labels[j]
        masks = posterior.peaks(i, j)
        values[pair] = posterior.arrival[:, j] - posterior.arrival[:, i]
        peaks = tuple(
            Peak(*posterior.moments(values[pair], mask), float(posterior.weight[mask].sum()))
            for mask in masks
        )
        unrelated = float(posterior.weight[~posterior.related(i, j)].sum())
        delay = Delay(*pair, peaks[0].dt, peaks[0].dt_err, "ok", "", peaks, unrelated)
        best = np.bincount(posterior.source, posterior.weight * masks[0]).argmax()
        groups = flags.overlap_groups(posterior.fits[best])
        covariance = posterior.curvatures[best]
        top = (covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]) ** 0.5
        still = [labels[k] for k in (i, j) if quiet[k]]
        if reason := flags.doubt(delay, top, groups[i] == groups[j], still, max_delay):
            delay = replace(delay, status="flagged", reason=reason)
        else:
            secure &= masks[0]
        found[pair] = delay
    for pair, delay in found.items():  # the same samples for all, so that the delays add up
        if delay.status == "ok":
            mean, std = posterior.moments(values[pair], secure)
            found[pair] = replace(delay, dt=mean, dt_err=std)
    return found, secure


def measure_lens(
    name: str, curves: LightCurves, rng: np.random.Generator, max_delay: float = MAX_DELAY
) -> LensDelays:
    """Measure the delays between all the curves of a lens, of up to `max_delay` days.

    Raises LensFailure if fewer than two curves have enough nights, or if there are too many points.
    """
    table = nightly(curves)
    nights = table.groupby("image")["night"].nunique()
    short = {
        label: f"{label} has {n} nights, and a curve needs {MIN_NIGHTS}"
        for label, n in nights.items()
        if n < MIN_NIGHTS
    }
    labels = tuple(label for label in curves.labels if label not in short)
    if len(labels) < 2:
        raise LensFailure(f"too few nights: {'; '.join(short.values()) or 'there is one curve'}")
    table = table[table["image"].isin(labels)].reset_index(drop=True)
    unrelated = fit_noise(table, curves.is_flux)
    posterior = Posterior.sample(unrelated, max_delay, rng)
    found, secure = _judged(posterior, labels, max_delay)
    pairs = [
        found.get((a, b)) or Delay(a, b, np.nan, np.nan, "failed", short.get(a) or short[b])
        for a, b in combinations(curves.labels, 2)
    ]
    arrival = posterior.arrival - posterior.arrival[:, :1]
    weight = posterior.weight
    steps = (np.arange(N_SAMPLES) + rng.random()) / N_SAMPLES
    drawn = rng.permutation(np.searchsorted(np.cumsum(weight), steps).clip(max=len(weight) - 1))
    notes = list(curves.notes)
    if len(table) < len(curves.time) and not short:
        notes.append(f"{len(curves.time)} measurements were averaged to {len(table)} nightly ones")
    if unrelated.model.data.relative:
        notes.append("the fluxes are taken as differences from a template, and scaled to one rms")
    return LensDelays(
        name,
        labels=labels,
        pairs=tuple(pairs),
        samples=arrival[drawn],
        peak=posterior.source[drawn],
        quasars=np.array([fit.model.quasars for fit in posterior.fits]),
        covariance=np.cov(arrival[secure].T, aweights=weight[secure], ddof=0),
        points=_decomposed(posterior.fits[0], table),
        parameters=_parameters(posterior.fits[0]),
        notes=tuple(notes),
    )
