"""The external convergence of one lens, when it comes as samples."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from helpers.files import InputError
from lensh0.inputs.tables import meanings
from lensh0.inputs.tables.chains import is_grid
from lensh0.inputs.tables.columns import Columns
from lensh0.inputs.tables.reader import read_table
from lensh0.inputs.tables.rows import KAPPA_SPELLINGS, Row, convergence

COMPONENTS = 3
_COLUMNS = Columns(
    required=("kappa_ext",),
    optional=("weight",),
    units={"kappa_ext": "", "weight": ""},
    mistaken=KAPPA_SPELLINGS | {"w|wt|wht|pdf|prob(ability)?|density|counts?": "weight"},
    refused={
        f"{meanings.WEIGHT}|{meanings.DENSITY}|cdf": (
            "give each sample's whole weight, not its logarithm, in the one column weight"
        )
    },
    bare=True,
)


class Convergence(NamedTuple):
    """The distribution of kappa_ext, as a sum of up to COMPONENTS normal ones."""

    weights: tuple[float, ...] = (1.0,)
    means: tuple[float, ...] = (0.0,)
    stds: tuple[float, ...] = (0.0,)

    @classmethod
    def normal(cls, mean: float, std: float) -> "Convergence":
        """One normal distribution."""
        return cls((1.0,), (mean,), (std,))

    @classmethod
    def fitted(cls, values: np.ndarray, weights: np.ndarray) -> "Convergence":
        """Of weighted samples (n,), by expectation maximisation. It has their mean and scatter."""
        weights = weights / weights.sum()
        spread = float(weights @ (values - weights @ values) ** 2) ** 0.5
        if spread < 1e-6:
            return cls.normal(float(weights @ values), 0.0)
        means = np.quantile(values, [0.25, 0.6, 0.92], weights=weights, method="inverted_cdf")
        shares, stds = np.array([0.45, 0.4, 0.15]), spread * np.array([0.5, 0.7, 1.3])
        for _ in range(60):
            log_density = np.log(shares / stds) - ((values[:, None] - means) / stds) ** 2 / 2
            owned = np.exp(log_density - log_density.max(1, keepdims=True))
            owned *= (weights / owned.sum(1))[:, None]
            shares = owned.sum(0) + 1e-12
            means = values @ owned / shares
            variances = (owned * (values[:, None] - means) ** 2).sum(0) / shares
            stds = np.sqrt(variances).clip(0.15 * spread)
        return cls(*(tuple(each.tolist()) for each in (shares, means, stds)))

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        weights, means, stds = np.array(self)
        mean = float(weights @ means)
        return mean, float(weights @ (stds**2 + (means - mean) ** 2)) ** 0.5


def read_kappa_samples(path: Path, unread: list[str] | None = None) -> Convergence:
    """From a table with the column kappa_ext and optionally weight, or a bare list of values.

    The list `unread` gains the table's other columns.
    """
    samples, rows = [], read_table(path, _COLUMNS)
    if unread is not None:
        unread += [f"{label} (of kappa_samples)" for label in rows[0].unused]
    for row in rows:
        try:
            if row.error:
                raise InputError(row.error)
            weight = row.within("weight", 0, 1e300) if "weight" in row.cells else 1.0
            samples.append((row.within("kappa_ext", -1, 1 - 1e-9 if weight else 10), weight))
        except InputError as error:
            raise InputError(f"{row.where}: {error}") from error
    values, weights = np.array(samples).T
    if np.count_nonzero(weights) < 2:
        raise InputError(f"{path}: fewer than two samples of kappa_ext have any weight")
    if "weight" not in rows[0].cells and is_grid(values):
        raise InputError(f"{path}: kappa_ext is an even grid, not samples; name its density weight")
    return Convergence.fitted(values, weights / weights.max())


def sampled_convergence(row: Row, folder: Path) -> Convergence | None:
    """That of a row's `kappa_samples`, or None. Any kappa_ext beside it must agree."""
    if not row.text("kappa_samples"):
        return None
    kappa = read_kappa_samples(row.path("kappa_samples", folder), row.unread)
    (mean, std), stated = kappa.moments, convergence(row)[0]
    if row.text("kappa_ext") and abs(stated - mean) > 0.5 * std + 1e-3:
        raise InputError(
            f"kappa_ext is {stated:g}, but the mean of kappa_samples is {mean:.3f}; give only one"
        )
    return kappa
