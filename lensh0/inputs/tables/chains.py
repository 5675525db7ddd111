"""Files of published samples of the time-delay distance."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtri

from helpers.files import InputError, check_version
from helpers.simulation.prior import kappa_factor
from lensh0.inputs.tables import mcmc, meanings
from lensh0.inputs.tables.columns import column_key, unit_factor
from lensh0.inputs.tables.reader import MAX_LINES_ABOVE_HEADER
from lensh0.inputs.tables.text import (
    MEGABYTE,
    check_file,
    decimal_mark,
    decode,
    is_comment,
    is_number,
    parse_number,
)

FORMAT_VERSION = 1
MAX_SAMPLES_BYTES = 256 * MEGABYTE
_FROM_DENSITY = (
    50_000  # quantiles that stand for a density: their kernel estimate is under 1% wider
)

_LENGTH = re.compile(r"(?<!\s)\s*[\[(]([kMG]?pc)[\])]|(?<=dt)[_/]([kMG]?pc)\b", re.IGNORECASE)
_ROLES = {
    **dict.fromkeys(("ddt", "ddtmpc", "ddtsample", "ddtsamples", "ddeltat", "dδt"), "ddt"),
    **dict.fromkeys(("weight", "weights", "w", "wt", "wht", "ddtweight", "ddtweights"), "weight"),
    "formatversion": "format_version",
}

_Table = tuple[dict[str, np.ndarray], Sequence[int], Sequence[str]]  # columns, row numbers, header


class Chain(NamedTuple):
    """n samples of D_dt."""

    ddt: np.ndarray  # (n,) Mpc
    weights: np.ndarray  # (n,), as stored, or ones
    unused: list[str]  # the labels of the file's other columns
    remark: str = ""  # what was made of the file, for the user
    doubt: str = ""
    families: np.ndarray | None = None  # (n,)


def read_samples(path: str | Path) -> tuple[np.ndarray, np.ndarray]:
    """D_dt in Mpc, (n,), and its weights as stored, (n,), or ones."""
    return read_chain(Path(path))[:2]


def read_chain(path: Path, column: str = "", burn_in: float | None = None) -> Chain:
    """From text, a .npy file, emcee's HDF5 file, or the root of getdist's or Cobaya's files.

    `column` names that of D_dt, and `burn_in` is the share to drop from the start of each file.
    """
    parts = [_read_chain(each, False, column, burn_in) for each in mcmc.chain_files(path)]
    ddt, weights = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    doubt = max(part.doubt for part in parts)
    return parts[0]._replace(ddt=ddt, weights=weights, doubt=doubt)


def is_grid(values: np.ndarray) -> bool:
    """Whether values (n,) are evenly spaced, or their logarithms are, and so are no samples."""
    for x in (values, np.log(values)) if values.min() > 0 else (values,):
        even, step = np.linspace(x[0], x[-1], len(x), retstep=True)
        if len(x) >= 10 and np.abs(x - even).max() < max(0.3, len(x) / 500) * abs(step):
            return True
    return False


def read_families(
    path: Path, names: Sequence[str]
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], list[str]]:
    """D_dt and weights of each of these families, by a text file's column `family`.

    Also returns the labels of the file's other columns.
    """
    ddt, weights, unused, _, _, families = _read_chain(path, by_family=True)
    if families is None:
        raise InputError(f"{path}: composite_weight needs a text file with the column family")
    if others := set(families.tolist()) - set(names):
        raise InputError(f"{path}: the family {min(others)[:40]!r} is not {' or '.join(names)}")
    found = {name: (ddt[families == name], weights[families == name]) for name in names}
    for name, (_, own) in found.items():
        if np.count_nonzero(own) < 2:
            raise InputError(f"{path}: fewer than two samples of the family {name} have any weight")
    return found, [label for label in unused if column_key(label) != "family"]


def _read_chain(
    path: Path, by_family: bool, column: str = "", burn_in: float | None = None
) -> Chain:
    check_file(path, MAX_SAMPLES_BYTES)
    with path.open("rb") as file:
        start, remark = file.read(8), ""
    if start == mcmc.HDF5:
        values, remark = mcmc.read_emcee(path, column, burn_in)
        table: _Table = {"ddt": values}, range(1, len(values) + 1), ()
        burn_in = None
    elif start.startswith(b"\x93NUMPY"):
        table = _read_array(path, column)
    else:
        mcmc.check_temperature(path)
        table = _read_text(path, by_family, column)
    columns, rows, header = table
    if len(rows) < 2:
        raise InputError(f"{path}: found {len(rows)} samples, too few for a distribution")
    if "format_version" in columns:
        check_version(path, "samples file", f"{columns['format_version'].max():g}", FORMAT_VERSION)
    ddt = columns["ddt"]
    weights = columns.get("weight", columns.get("density", np.ones_like(ddt)))
    for values, valid, rule in (
        (ddt, ddt > 0, "D_dt must be finite and positive"),
        (weights, weights >= 0, "a weight must be finite and not negative"),
    ):
        for index in np.flatnonzero(~(valid & np.isfinite(values)))[:1]:
            raise InputError(f"{path}, row {rows[index]}: {rule}, but is {values[index]:g}")
    if not weights.any():
        raise InputError(f"{path}: every weight is zero")
    if len(ddt) > 10 and abs(ddt[-1] / ddt[:-1].sum() - 1) < 0.01:
        raise InputError(f"{path}, row {rows[-1]}: it is the sum of the rows above; delete it")
    roles = zip(header, _roles(header, column), strict=True)
    unused = [label for label, role in roles if column_key(label) and not role]
    if not by_family and ("density" in columns or is_grid(ddt)):
        ddt = _from_density(path, columns, unused)
        return Chain(ddt, np.ones_like(ddt), unused, "the file is a density on a grid")
    first = round((burn_in or 0) * (len(ddt) - 2))
    ddt, weights = ddt[first:], weights[first:]
    if not weights.any():
        raise InputError(f"{path}: every weight after the burn-in is zero")
    mixed = any(column_key(label) in ("family", "model", "variant") for label in header)
    doubt = "" if mixed else mcmc.burn_in_doubt(ddt, weights)
    return Chain(ddt, weights, unused, remark, doubt, columns.get("family"))


def _from_density(path: Path, columns: dict[str, np.ndarray], unused: list[str]) -> np.ndarray:
    """Quantiles (n,) of a density per Mpc on a grid of D_dt, or of weights on an even grid."""
    ddt, given = columns["ddt"], columns.keys() & {"density", "weight"}
    if not given:
        others = f" (is it {unused[0]!r}?)" if unused else ""
        raise InputError(
            f"{path}: D_dt is an even grid, and not samples; name its density pdf{others}"
        )
    steps, order = np.diff(ddt), np.argsort(ddt)
    if len(given) > 1 or not (is_grid(ddt) or (steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"{path}: a column holds a probability or a density (pdf), but D_dt is no grid, or has "
            "weights as well; name that column weight if it weights the samples, or else delete it"
        )
    ddt, values = ddt[order], columns[given.pop()][order]
    mass = cumulative_trapezoid(values, ddt if "density" in columns else None, initial=0)
    return np.interp((np.arange(_FROM_DENSITY) + 0.5) / _FROM_DENSITY * mass[-1], mass, ddt)


def with_convergence(ddt: np.ndarray, kappa_ext: float, error: float) -> np.ndarray:
    """Samples (n,) of a model's D_dt, times 1 / (1 - κ_ext) with κ_ext's error spread over them.

    The factors are normal quantiles of the golden-ratio sequence, so no seed or order matters.
    """
    ranks = np.argsort(np.argsort(ddt, kind="stable"))
    pulls = ndtri((0.5 + ranks * (math.sqrt(5) - 1) / 2) % 1)
    mean, std = kappa_factor(kappa_ext, error)
    return ddt * np.maximum(mean + std * pulls, 0.1)


def _role(label: str, column: str) -> str | None:
    """What a column holds. `column` is the label of D_dt, if the user has named it."""
    key = column_key(label)
    role = _ROLES.get(key) or ("density" if re.fullmatch(meanings.DENSITY, key[:100]) else None)
    if column:
        return "ddt" if key == column_key(column) else None if role == "ddt" else role
    return role


def _is_samplers(header: Sequence[str]) -> bool:
    """Whether the labels are those of a chain of getdist or Cobaya."""
    return tuple(header[:2]) == mcmc.LEADING_COLUMNS


def _roles(header: Sequence[str], column: str) -> list[str | None]:
    """What each column holds. A sampler's parameter, such as dark energy's w, is never a weight."""
    roles = [_role(label, column) for label in header]
    if _is_samplers(header):
        return [*mcmc.LEADING_COLUMNS, *(role if role == "ddt" else None for role in roles[2:])]
    return roles


def _indices(path: Path, header: Sequence[str] | None, width: int, column: str) -> dict[str, int]:
    """Where the columns ddt, weight, density and format_version stand."""
    if header is None:
        if width != 1:
            raise InputError(
                f"{path}: {width} columns without a header are ambiguous, as the second could be "
                "a weight, another distance or decimals; name them, as in 'ddt,weight'"
            )
        return {"ddt": 0}
    found: dict[str, int] = {}
    for index, role in enumerate(_roles(header, column)):
        if role and found.setdefault(role, index) != index:
            raise InputError(f"{path}: more than one column holds {role}")
    if "ddt" not in found:
        raise InputError(
            f"{path}: no column is named {column or 'ddt'}; the header has {list(header)[:10]}. "
            "Name that of D_dt as samples_column"
        )
    if _is_samplers(header):
        return {role: found[role] for role in ("ddt", "weight")}
    for label in header:
        if not _role(label, column) and re.fullmatch(meanings.WEIGHT, column_key(label[:100])):
            cause = "a second column of weights? Multiply them, and give"
            raise InputError(
                f"{path}: is {label!r} {cause if 'weight' in found else 'a weight? Give'} linear "
                "weights as the one column 'weight'"
            )
    return found


def _read_array(path: Path, column: str) -> _Table:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # a damaged header fails in numpy's Python parser, in many ways
        raise InputError(f"{path}: not a .npy array of numbers ({error})") from error
    names = array.dtype.names
    if array.ndim not in (1, 2):
        raise InputError(f"{path}: expected a list of samples, found the shape {array.shape}")
    indices = _indices(path, names, math.prod(array.shape[1:]), column)
    columns = {role: array[names[i]] if names else array for role, i in indices.items()}
    if any(c.dtype.kind not in "fiu" or c.size != len(array) for c in columns.values()):
        raise InputError(f"{path}: expected one real number a sample, found {array.dtype}")
    values = {role: np.array(column, dtype=float).ravel() for role, column in columns.items()}
    return values, range(1, len(array) + 1), names or ()


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _layout(lines: list[str], column: str) -> tuple[int, list[str] | None, str | None]:
    """The index of the first line of data, the header if any, and the delimiter."""
    candidates = []
    start, delimiter = 0, None
    for start, line in enumerate(lines[:MAX_LINES_ABOVE_HEADER]):  # noqa: B007
        comment = is_comment(line)
        line = _LENGTH.sub("", line.lstrip("# "))
        delimiter = next((mark for mark in ";\t,|" if mark in line), None)
        cells = _split(line.rstrip(",;"), delimiter)
        if not any(cells):
            continue
        if not comment and all(is_number(c) or c.lower() in ("nan", "inf") for c in cells):
            break
        named = _is_samplers(cells) or "ddt" in _roles(cells, column)
        if comment and not named:
            continue
        candidates.append((start + 1, cells, delimiter, comment))
        if named and not comment and (len(cells) == 1 or delimiter):
            return start + 1, cells, delimiter
    else:
        return len(lines), None, None
    width = len(cells)
    for after, header, mark, comment in reversed(candidates):
        if not comment or len(header) == width:
            return after, header, delimiter if comment else mark
    return start, None, delimiter


def _read_text(path: Path, by_family: bool, column: str) -> _Table:
    lines = [line.strip(" ") for line in decode(path.read_bytes(), path).split("\n")]
    try:
        start, header, delimiter = _layout(lines, column)
        records = {
            number: _split(line.rstrip(",;\t"), delimiter)
            for number, line in enumerate(lines[start:], start=start + 1)
            if line.strip(",;\t ") and not is_comment(line)
        }
    except csv.Error as error:
        raise InputError(f"{path}: not a table of samples ({error})") from error
    if not records:
        raise InputError(f"{path}: found no samples")
    number, first = next(iter(records.items()))
    if header is None and len(first) > 2:
        header = mcmc.getdist_names(path)
    width, to_mpc = len(header or first), _to_mpc(lines[:start])
    indices = _indices(path, header, width, column)
    if len(first) > indices["ddt"] and not any(map(is_number, first)):
        unit = first[indices["ddt"]]
        if unit and (factor := unit_factor(unit, "Mpc")):  # a row of units
            to_mpc = factor if unit.strip("-") else to_mpc
            del records[number]
    for number, cells in records.items():
        if len(cells) != width:
            raise InputError(f"{path}, row {number}: found {len(cells)} cells, expected {width}")
    text = {role: [cells[i] for cells in records.values()] for role, i in indices.items()}
    rows = list(records)
    try:
        columns = {role: np.array(cells, dtype=float) for role, cells in text.items()}
    except ValueError:
        decimal = decimal_mark(cell for cells in records.values() for cell in cells)
        columns = _parse_cells(path, text, rows, decimal)
    columns["ddt"] *= to_mpc
    for i, label in enumerate(header or () if by_family else ()):
        if column_key(label) == "family":
            columns["family"] = np.array([cells[i] for cells in records.values()])
    return columns, rows, header or ()


def _to_mpc(lines: list[str]) -> float:
    """The factor from the unit that the lines above the data give D_dt, in a label or as ECSV."""
    label = r"\bd_?(?:dt|δt|delta_?t)(?:\s*[\[(]|[_/]|, unit: )([kMG]?)pc\b"
    prefixes = re.findall(label, "\n".join(lines), re.IGNORECASE) or ["M"]
    return unit_factor(prefixes[-1].upper().replace("K", "k") + "pc", "Mpc") or 1.0


def _parse_cells(
    path: Path, text: dict[str, list[str]], rows: list[int], decimal: str
) -> dict[str, np.ndarray]:
    columns = {role: np.empty(len(rows)) for role in text}
    for role, cells in text.items():
        for index, cell in enumerate(cells):
            try:
                columns[role][index] = parse_number(cell, role, decimal)
            except InputError as error:
                raise InputError(f"{path}, row {rows[index]}: {error}") from error
    return columns
