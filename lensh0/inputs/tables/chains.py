"""Files of published samples of the time-delay distance."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from helpers.files import InputError, check_version
from lensh0.inputs.tables import mcmc, meanings
from lensh0.inputs.tables.burn_in import burn_in_doubt
from lensh0.inputs.tables.columns import Columns, column_key, split_unit
from lensh0.inputs.tables.reader import MAX_SAMPLES_BYTES, open_table
from lensh0.inputs.tables.text import check_file
from lensh0.inputs.tables.units import unit_factor

FORMAT_VERSION = 1
_N_QUANTILES = 50_000  # that stand for a density: their kernel estimate is under 1% wider
_DDT_KEYS = (
    *("ddt", "ddtsample", "ddtsamples", "ddeltat"),
    *("ddtpc", "ddtkpc", "ddtmpc", "ddtgpc"),
)
_WEIGHT_KEYS = ("weight", "weights", "w", "wt", "wht", "ddtweight", "ddtweights")
# The labels that two columns are given here, since no parameter of a sampler has them.
_DISTANCE, _SAMPLER_WEIGHT = "the D_dt sample", "the sampler's weight"
_UNIT_OF_DDT = re.compile(r"\bd[\W_]?(?:dt|δt|delta_?t)[\W_]*([kMG]?pc)\b", re.IGNORECASE)


class Chain(NamedTuple):
    """n samples of D_dt."""

    ddt: np.ndarray  # (n,) Mpc
    weights: np.ndarray  # (n,), as stored, or ones
    unused: list[str]  # the labels of the file's other columns
    remark: str = ""  # what was made of the file, for the user
    doubt: str = ""
    families: np.ndarray | None = None  # (n,)


class _Samples(NamedTuple):
    """The n rows of one file, before they are checked."""

    ddt: np.ndarray  # (n,) Mpc
    row_numbers: Sequence[int]
    weights: np.ndarray | None = None  # (n,)
    density: np.ndarray | None = None  # (n,), per unit of D_dt
    unused: tuple[str, ...] = ()
    families: np.ndarray | None = None  # (n,)


def read_samples(path: str | Path) -> tuple[np.ndarray, np.ndarray]:
    """D_dt in Mpc, (n,), and its weights as stored, (n,), or ones."""
    chain = read_chain(Path(path))
    return chain.ddt, chain.weights


def read_chain(path: Path, column: str = "", burn_in: float | None = None) -> Chain:
    """From a table, a .npy file, emcee's HDF5 file, or the root of getdist's or Cobaya's files.

    `column` names that of D_dt, and `burn_in` is the share to drop from the start of each file.
    """
    parts = [_read_part(file, column, burn_in) for file in mcmc.chain_files(path)]
    return parts[0]._replace(
        ddt=np.concatenate([part.ddt for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
        doubt=max(part.doubt for part in parts),
    )


def read_families(
    path: Path, names: Sequence[str]
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], list[str]]:
    """D_dt in Mpc and the weights of each of these families, by a table's column `family`.

    Also returns the labels of the file's other columns.
    """
    samples = _read_columns(path, "", further=("family",))
    weights = _checked_weights(path, samples)
    if samples.families is None:
        raise InputError(f"{path}: composite_weight needs a text file with the column family")
    if others := set(samples.families.tolist()) - set(names):
        raise InputError(f"{path}: the family {min(others)[:40]!r} is not {' or '.join(names)}")
    found = {}
    for name in names:
        members = samples.families == name
        if np.count_nonzero(weights[members]) < 2:
            raise InputError(f"{path}: fewer than two samples of the family {name} have any weight")
        found[name] = samples.ddt[members], weights[members]
    return found, list(samples.unused)


def is_grid(values: np.ndarray) -> bool:
    """Whether values (n,) are evenly spaced, or their logarithms are, and so are no samples."""
    if _is_evenly_spaced(values):
        return True
    return bool(values.min() > 0) and _is_evenly_spaced(np.log(values))


def _is_evenly_spaced(values: np.ndarray) -> bool:
    if len(values) < 10:
        return False
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    tolerance = max(0.3, len(values) / 500) * abs(step)  # for the rounding of printed values
    return bool(np.abs(values - even).max() < tolerance)


def with_convergence(ddt: np.ndarray, kappa_ext: float, error: float) -> np.ndarray:
    """Samples (n,) of a model's D_dt, times 1 / (1 - κ_ext) with κ_ext's error spread over them.

    The factors are normal quantiles of the golden-ratio sequence, so no seed or order matters.
    """
    from scipy.special import ndtri  # both are slow to import

    from helpers.simulation.prior import kappa_factor

    ranks = np.argsort(np.argsort(ddt, kind="stable"))
    pulls = ndtri((0.5 + ranks * (math.sqrt(5) - 1) / 2) % 1)
    mean, std = kappa_factor(kappa_ext, error)
    return ddt * np.maximum(mean + std * pulls, 0.1)


def _starts_with(path: Path, mark: bytes) -> bool:
    check_file(path, MAX_SAMPLES_BYTES)
    with path.open("rb") as file:
        return file.read(len(mark)) == mark


def _read_part(path: Path, column: str, burn_in: float | None) -> Chain:
    """The chain in one file, without its burn-in."""
    remark = ""
    if _starts_with(path, mcmc.HDF5):
        ddt, remark = mcmc.read_emcee(path, column, burn_in)
        samples = _Samples(ddt, range(1, len(ddt) + 1))
        burn_in = None  # it has been dropped
    else:
        samples = _read_columns(path, column)
    weights = _checked_weights(path, samples)
    unused = list(samples.unused)
    if samples.density is not None or is_grid(samples.ddt):
        ddt = _quantiles_of_grid(path, samples)
        return Chain(ddt, np.ones_like(ddt), unused, "the file is a density on a grid")
    first = round((burn_in or 0) * (len(weights) - 2))
    ddt, weights = samples.ddt[first:], weights[first:]
    if not weights.any():
        raise InputError(f"{path}: every weight after the burn-in is zero")
    joins_models = any(column_key(label) in ("family", "model", "variant") for label in unused)
    doubt = "" if joins_models else burn_in_doubt(ddt, weights)
    return Chain(ddt, weights, unused, remark, doubt)


def _checked_weights(path: Path, samples: _Samples) -> np.ndarray:
    """The weights (n,) of samples that can be a distribution; else raises InputError."""
    ddt, rows = samples.ddt, samples.row_numbers
    if len(ddt) < 2:
        raise InputError(f"{path}: found {len(ddt)} samples, too few for a distribution")
    weights = samples.density if samples.weights is None else samples.weights
    if weights is None:
        weights = np.ones_like(ddt)
    for values, valid, rule in (
        (ddt, ddt > 0, "D_dt must be finite and positive"),
        (weights, weights >= 0, "a weight must be finite and not negative"),
    ):
        bad = np.flatnonzero(~(valid & np.isfinite(values)))
        if len(bad):
            raise InputError(f"{path}, row {rows[bad[0]]}: {rule}, but is {values[bad[0]]:g}")
    if not weights.any():
        raise InputError(f"{path}: every weight is zero")
    if len(ddt) > 10 and abs(ddt[-1] / ddt[:-1].sum() - 1) < 0.01:
        raise InputError(f"{path}, row {rows[-1]}: it is the sum of the rows above; delete it")
    return weights


def _quantiles_of_grid(path: Path, samples: _Samples) -> np.ndarray:
    """Quantiles (n,) in Mpc of a density on a grid of D_dt, or of weights on an even grid."""
    from scipy.integrate import cumulative_trapezoid  # slow to import

    order = np.argsort(samples.ddt)
    ddt = samples.ddt[order]
    if samples.density is not None:
        steps = np.diff(samples.ddt)
        is_sorted = (steps > 0).all() or (steps < 0).all()
        if samples.weights is not None or not (is_sorted or is_grid(samples.ddt)):
            raise InputError(
                f"{path}: a column holds a probability or a density (pdf), but D_dt is no grid, or "
                "has weights as well; name that column weight if it weights the samples, or else "
                "delete it"
            )
        mass = cumulative_trapezoid(samples.density[order], ddt, initial=0)
    elif samples.weights is not None:
        mass = cumulative_trapezoid(samples.weights[order], initial=0)
    else:
        guess = f" (is it {samples.unused[0]!r}?)" if samples.unused else ""
        raise InputError(
            f"{path}: D_dt is an even grid, and not samples; name its density pdf{guess}"
        )
    shares = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    return np.interp(shares * mass[-1], mass, ddt)


def _distance_label(label: str, keys: Sequence[str], titles: Sequence[str]) -> str | None:
    """_DISTANCE and its unit in brackets, if the label has one of these `keys`; else None.

    The unit may also be part of the name, as in ddt_Gpc, or stand in one of the `titles`.
    """
    name, unit = split_unit(label)
    if column_key(name) not in keys:
        if column_key(label) not in keys:
            return None
        if unit_factor(unit, "Mpc") is None:  # the brackets are part of the name
            unit = ""
    stated = _UNIT_OF_DDT.findall("\n".join([*titles, name]))
    if stated and not unit:
        unit = stated[-1]
    return f"{_DISTANCE} [{unit}]"


def _marked_labels(
    path: Path, labels: Sequence[str], column: str, titles: Sequence[str] = ()
) -> list[str]:
    """With D_dt and a sampler's weight under our own labels. `column` is the user's for D_dt."""
    keys = (column_key(column),) if column else _DDT_KEYS
    marked = [_distance_label(label, keys, titles) or label for label in labels]
    if not any(label.startswith(_DISTANCE) for label in marked):
        raise InputError(
            f"{path}: no column is named {column or 'ddt'}; the header has {list(labels)[:10]}. "
            "Name that of D_dt as samples_column"
        )
    if tuple(labels[:2]) == mcmc.LEADING_COLUMNS:
        marked[0] = _SAMPLER_WEIGHT
    return marked


def _columns(labels: Sequence[str], further: Sequence[str] = ()) -> Columns:
    """What to read from a file with these `_marked_labels`."""
    if labels[0] == _SAMPLER_WEIGHT:  # its parameters, such as dark energy's w, are never weights
        return Columns(
            exact=(_DISTANCE, _SAMPLER_WEIGHT, "minuslogpost"),
            units={_DISTANCE: "Mpc", _SAMPLER_WEIGHT: None},
            headerless=(_DISTANCE,),
        )
    units = {_DISTANCE: "Mpc", "weight": None, "pdf": None, "format_version": None}
    keys = [column_key(split_unit(label)[0]) for label in labels]
    densities = [key for key in keys if re.fullmatch(meanings.DENSITY, key)]
    return Columns(
        exact=(*units, *further),
        units=units,
        aliases=dict.fromkeys(_WEIGHT_KEYS, "weight") | dict.fromkeys(densities, "pdf"),
        refused=meanings.SAMPLES,
        headerless=(_DISTANCE,),
    )


def _read_columns(path: Path, column: str, further: Sequence[str] = ()) -> _Samples:
    """From a table or a .npy file. `further` names columns of text to read as well."""
    families = None
    row_numbers: Sequence[int]
    if _starts_with(path, b"\x93NUMPY"):
        numbers, unused = _read_array(path, column)
        row_numbers = range(1, len(numbers[_DISTANCE]) + 1)
    else:
        mcmc.check_temperature(path)
        usual = Columns(
            optional=(column or "ddt",),
            exact=(
                split_unit(column)[0] or "ddt",
                *_DDT_KEYS,
                *_WEIGHT_KEYS,
                *mcmc.LEADING_COLUMNS,
            ),
            headerless=mcmc.getdist_names(path) or (column or "ddt",),
        )
        raw = open_table(path, usual)
        raw = replace(raw, labels=_marked_labels(path, raw.labels, column, raw.titles))
        table = raw.table(_columns(raw.labels, further))
        numbers, row_numbers, unused = table.numbers(), table.row_numbers, table.unused
        if "family" in table.cells:
            families = np.array(table.cells["family"])
    if "format_version" in numbers:
        version = numbers["format_version"].max(initial=0)
        check_version(path, "samples file", f"{version:g}", FORMAT_VERSION)
    weights = numbers.get(_SAMPLER_WEIGHT, numbers.get("weight"))
    ddt = numbers[_DISTANCE]
    return _Samples(ddt, row_numbers, weights, numbers.get("pdf"), unused, families)


def _read_array(path: Path, column: str) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The known columns, each (n,), of a .npy file, and the names of its other fields."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # a damaged header fails in numpy's Python parser, in many ways
        raise InputError(f"{path}: not a .npy array of numbers ({error})") from error
    if array.ndim not in (1, 2):
        raise InputError(f"{path}: expected a list of samples, found the shape {array.shape}")
    names = array.dtype.names
    if not names and array.size != len(array):
        raise InputError(
            f"{path}: {array.shape[1]} columns without names are ambiguous, as the second could be "
            "a weight or another distance; name the fields ddt and weight"
        )
    fields = [array[name] for name in names] if names else [array]
    labels = _marked_labels(path, names or [column or "ddt"], column)
    columns = _columns(labels)
    header = columns.match(labels, str(path))
    factors = columns.factors(str(path), header.units)
    numbers = {}
    for name, index in header.indices.items():
        values = fields[index]
        if values.dtype.kind not in "fiu" or values.size != len(array):
            raise InputError(f"{path}: expected one real number a sample, found {array.dtype}")
        numbers[name] = np.array(values, dtype=float).ravel() * factors.get(name, 1.0)
    return numbers, header.unused
