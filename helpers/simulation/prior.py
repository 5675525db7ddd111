"""The lens population: the paper's Table 1, with the truncations that its authors used."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pydantic import Field

from helpers.distribution import Distribution
from helpers.files import InputError
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.lensing.model import PARAMETERS, ellipticity
from helpers.lensing.solver import solve
from helpers.settings import Settings

LABELS = "ABCD"
Seed = int | Sequence[int]
_MOST_ROUNDS = 200  # of drawing candidates, after which the prior is taken to give no lenses


class Prior(Settings):
    """Lengths are in arcsec and magnitudes AB, before lensing. Angles are uniform."""

    z_lens: Distribution = Distribution(mean=0.5, std=0.2, low=0.0)
    z_source: Distribution = Distribution(mean=2.0, std=0.4, low=0.0)
    center: Distribution = Distribution(mean=0.0, std=0.07)
    theta_E: Distribution = Distribution(mean=1.1, std=0.1, low=0.5)
    gamma: Distribution = Distribution(mean=2.0, std=0.1)
    q: Distribution = Distribution(mean=0.7, std=0.15, low=0.3, high=1.0)
    shear: Distribution = Distribution(low=0.0, high=0.05)
    mag_light: Distribution = Distribution(low=17.0, high=19.0)
    R_light: Distribution = Distribution(mean=0.8, std=0.15, low=0.6)
    n_light: Distribution = Distribution(mean=3.0, std=0.55, low=2.0)
    q_light: Distribution = Distribution(mean=0.85, std=0.15, low=0.1, high=1.0)
    source: Distribution = Distribution(low=-0.2, high=0.2)
    source_radius: Distribution | None = None  # from the lens centre, in place of `source`
    mag_source: Distribution = Distribution(low=20.0, high=25.0)
    R_source: Distribution = Distribution(mean=0.35, std=0.05, low=0.25, high=0.45)
    n_source: Distribution = Distribution(mean=3.0, std=0.5, low=0.5)
    q_source: Distribution = Distribution(mean=0.6, std=0.1, low=0.3, high=1.0)
    clumpiness: Distribution = Distribution(low=0.0, high=0.0)  # host's share in clumps, if > 0
    mag_quasar: Distribution = Distribution(low=20.0, high=22.5)
    magnification_error: float = Field(default=0.1, ge=0)
    min_magnification: float = 2.0
    kappa_ext: float = Field(default=0.0, lt=1)
    kappa_ext_err: float = Field(default=0.025, ge=0)
    delay_error: float = Field(default=0.25, gt=0)  # days
    h0: float = Field(default=70.0, gt=0)
    omega_m: float = Field(default=0.3, gt=0, le=1)


def kappa_factor(kappa_ext: float, kappa_ext_err: float) -> tuple[float, float]:
    """Mean and scatter of 1 / (1 - kappa_ext), which is taken to be normal."""
    return 1 / (1 - kappa_ext), kappa_ext_err / (1 - kappa_ext) ** 2


def _candidates(prior: Prior, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The columns of those among n draws from the prior that are bright doubles or quads."""
    drawn = {
        name: value.sample(n, rng)
        for name, value in prior
        if isinstance(value, Distribution) and name not in ("center", "source")
    }
    for name in ("center", "source"):
        for axis in "xy":
            drawn[f"{name}_{axis}"] = getattr(prior, name).sample(n, rng)
    for part in ("", "_light", "_source"):
        angle = rng.uniform(-np.pi / 2, np.pi / 2, n)
        drawn[f"e1{part}"], drawn[f"e2{part}"] = ellipticity(drawn[f"q{part}"], angle)
    shear = drawn["shear"] * np.exp(1j * rng.uniform(-np.pi, np.pi, n))
    drawn["gamma1"], drawn["gamma2"] = shear.real, shear.imag
    if prior.source_radius:
        source = drawn.pop("source_radius") * np.exp(1j * rng.uniform(-np.pi, np.pi, n))
        drawn["source_x"], drawn["source_y"] = source.real, source.imag
    images = solve(np.column_stack([drawn[name] for name in PARAMETERS]))
    drawn["n_images"] = images.number
    for i, label in enumerate(LABELS):
        drawn[f"x_{label}"], drawn[f"y_{label}"] = images.positions[:, i].T
        drawn[f"mu_{label}"] = images.magnification[:, i]
        drawn[f"fermat_{label}"] = images.fermat[:, i]
    keep = (
        np.isin(images.number, (2, 4))
        & (np.nansum(np.abs(images.magnification), 1) >= prior.min_magnification)
        & (drawn["z_lens"] > 0)
        & (drawn["z_lens"] < drawn["z_source"])
    )
    return {name: values[keep] for name, values in drawn.items()}


def draw_lenses(prior: Prior, n: int, seed: Seed) -> pd.DataFrame:
    """Draw n doubles and quads, one a row. Images are labelled in order of arrival.

    docs/formats.md lists the columns. Those of images C and D are NaN for a double.
    """
    rng = np.random.default_rng(seed)
    parts: list[dict[str, np.ndarray]] = []
    missing = n
    while missing > 0:
        if len(parts) == _MOST_ROUNDS:
            raise InputError("the prior gives almost no doubles or quads with z_lens < z_source")
        parts.append(_candidates(prior, missing + 32, rng))
        missing -= len(parts[-1]["n_images"])
    lenses = {name: np.concatenate([part[name] for part in parts])[:n] for name in parts[0]}
    lenses["seed"] = rng.integers(2**48, size=n)
    lenses["h0"] = np.full(n, prior.h0)
    lenses["ddt"] = time_delay_distance(
        lenses["z_lens"], lenses["z_source"], prior.h0, prior.omega_m
    )
    factor = rng.normal(*kappa_factor(prior.kappa_ext, prior.kappa_ext_err), n)
    lenses["kappa_ext"] = 1 - 1 / factor
    for label in LABELS:
        lenses[f"microlensing_{label}"] = np.abs(rng.normal(1, prior.magnification_error, n))
    for label in LABELS[1:]:
        fermat = lenses[f"fermat_{label}"] - lenses["fermat_A"]
        lenses[f"dt_{label}"] = DAYS_PER_MPC_ARCSEC2 * lenses["ddt"] * fermat
        error = rng.normal(0, prior.delay_error, n)
        lenses[f"dt_measured_{label}"] = lenses[f"dt_{label}"] / factor + error
    return pd.DataFrame(lenses)


def per_image(lenses: pd.DataFrame, name: str) -> np.ndarray:
    """The columns name_A to name_D as an array (n, 4)."""
    return np.column_stack([lenses[f"{name}_{label}"] for label in LABELS])
