"""The external convergence of one lens, when it comes as samples."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from helpers.files import InputError
from lensh0.inputs.tables import meanings
from lensh0.inputs.tables.cells import Row, Table
from lensh0.inputs.tables.chains import is_grid
from lensh0.inputs.tables.columns import Columns
from lensh0.inputs.tables.reader import read_table
from lensh0.inputs.tables.rows import KAPPA_SPELLINGS, stated_convergence

COMPONENTS = 3
_COLUMNS = Columns(
    required=("kappa_ext",),
    optional=("weight",),
    units={"kappa_ext": "", "weight": ""},
    mistaken=KAPPA_SPELLINGS | {"w|wt|wht|pdf|prob(ability)?|density|counts?": "weight"},
    refused=meanings.SAMPLES
    | {f"{meanings.DENSITY}|cdf": "give each sample's whole weight in the one column 'weight'"},
    headerless=("kappa_ext",),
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
        mean = weights @ values
        spread = float(weights @ (values - mean) ** 2) ** 0.5
        if spread < 1e-6:
            return cls.normal(float(mean), 0.0)
        # The start has the tail to high values that lines of sight have.
        means = np.quantile(values, [0.25, 0.6, 0.92], weights=weights, method="inverted_cdf")
        shares = np.array([0.45, 0.4, 0.15])
        stds = spread * np.array([0.5, 0.7, 1.3])
        for _ in range(60):
            log_density = np.log(shares / stds) - ((values[:, None] - means) / stds) ** 2 / 2
            membership = np.exp(log_density - log_density.max(1, keepdims=True))
            membership *= (weights / membership.sum(1))[:, None]
            shares = membership.sum(0) + 1e-12
            means = values @ membership / shares
            variances = (membership * (values[:, None] - means) ** 2).sum(0) / shares
            stds = np.sqrt(variances).clip(0.15 * spread)
        return cls(tuple(shares.tolist()), tuple(means.tolist()), tuple(stds.tolist()))

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        weights, means, stds = np.array(self)
        mean = float(weights @ means)
        return mean, float(weights @ (stds**2 + (means - mean) ** 2)) ** 0.5


def read_kappa_samples(path: Path) -> Convergence:
    """From a table with the column kappa_ext and optionally weight, or a bare list of values."""
    return _distribution(read_table(path, _COLUMNS))


def _distribution(table: Table) -> Convergence:
    numbers = table.numbers()
    values = numbers["kappa_ext"]
    weights = numbers.get("weight", np.ones_like(values))
    highest = np.where(weights > 0, 1 - 1e-9, 10)  # a histogram may have empty bins beyond 1
    bad = np.flatnonzero((weights < 0) | (values < -1) | (values > highest))
    if len(bad):
        raise InputError(
            f"{table.where(bad[0])}: kappa_ext is {values[bad[0]]:g} with a weight of "
            f"{weights[bad[0]]:g}; it must lie between -1 and 1, and no weight may be negative"
        )
    if np.count_nonzero(weights) < 2:
        raise InputError(f"{table.name}: fewer than two samples of kappa_ext have any weight")
    if "weight" not in numbers and is_grid(values):
        raise InputError(
            f"{table.name}: kappa_ext is an even grid, not samples; name its density weight"
        )
    return Convergence.fitted(values, weights / weights.max())


def sampled_convergence(row: Row, folder: Path) -> tuple[Convergence | None, list[str]]:
    """That of a row's `kappa_samples`, or None; and that file's unused columns.

    Any kappa_ext beside it must agree.
    """
    if not row.text("kappa_samples"):
        return None, []
    table = read_table(row.path("kappa_samples", folder), _COLUMNS)
    kappa = _distribution(table)
    mean, std = kappa.moments
    stated, _ = stated_convergence(row)
    if row.text("kappa_ext") and abs(stated - mean) > 0.5 * std + 1e-3:
        raise InputError(
            f"kappa_ext is {stated:g}, but the mean of kappa_samples is {mean:.3f}; give only one"
        )
    return kappa, [f"{label} (of kappa_samples)" for label in table.unused]
