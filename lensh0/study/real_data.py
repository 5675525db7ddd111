"""`make real-data`: catalogues of real lenses, with their public FITS files and light curves.

real_data.yaml says where the pixels are, and holds everything else that is known of the lenses.
"""

import ast
import csv
import http.client
import io
import os
import sqlite3
import sys
import urllib.error
import urllib.request
from collections.abc import Callable
from contextlib import closing
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import numpy as np
import yaml
from astropy.io import fits

from helpers.files import InputError, atomic, digest, write_text

_HOST = "https://raw.githubusercontent.com"
_MAX_BYTES = 2**27
# Dux et al. (2025) keep these measurements, and take the mean of their two uncertainties.
_PHOTOMETRY = """
    SELECT mjd, image, mag, (mag_scatter + mag_fisher) / 2 AS mag_err, seeing, telescope
    FROM photometry WHERE lens = ? AND mag_scatter < 0.2 AND seeing < 2.9 ORDER BY mjd, image
"""


def read_facts() -> dict[str, Any]:
    """The contents of real_data.yaml."""
    return yaml.safe_load(files("lensh0.study").joinpath("real_data.yaml").read_bytes())


def fetch(name: str, facts: dict[str, Any], mirror: Path | None) -> bytes:
    """The file OWNER/REPOSITORY/PATH, from a mirror or else from GitHub, with its hash checked."""
    owner, repository, path = name.split("/", 2)
    commit = facts["repositories"][f"{owner}/{repository}"]
    place = str(mirror / name) if mirror else f"{_HOST}/{owner}/{repository}/{commit}/{path}"
    try:
        with open(place, "rb") if mirror else urllib.request.urlopen(place, timeout=60) as file:
            data = file.read(_MAX_BYTES)
    except (OSError, http.client.HTTPException) as error:
        if mirror:
            raise InputError(f"{place}: cannot be read from LENSH0_MIRROR ({error})") from error
        refused = isinstance(error, urllib.error.HTTPError)
        raise InputError(
            f"{place}: {'the server refused' if refused else 'no network connection'} ({error}). "
            f"Try again later, or copy the repository to DIR/{owner}/{repository} at commit "
            f"{commit[:12]} and set LENSH0_MIRROR=DIR"
        ) from error
    found, expected = digest(data), facts["sha256"][name]
    if found != expected:
        raise InputError(
            f"{place}: its SHA-256 is {found}, not {expected}; it is damaged, or not of commit "
            f"{commit[:12]}"
        )
    return data


def _numbers(node: ast.expr) -> Any:
    """The value of nested lists of numbers, which may be np.nan or np.inf."""
    match node:
        case ast.List(items) | ast.Tuple(items):
            return list(map(_numbers, items))
        case ast.Constant(int() | float() as number):
            return number
        case ast.UnaryOp(ast.USub(), ast.Constant() | ast.Attribute() as operand):
            return -_numbers(operand)
        case ast.Attribute(ast.Name("np" | "numpy"), "nan" | "inf" as word):
            return float(word)
        case ast.Call(ast.Attribute(ast.Name("np" | "numpy"), "array"), [contents]):
            return _numbers(contents)
    raise ValueError(f"line {node.lineno} is not an array of plain numbers")


def read_array(name: str, data: bytes, *keys: str) -> np.ndarray:
    """The first of the arrays `keys` in an HDF5 or Python file. Python is parsed, and never run.

    Where Python assigns a name twice, the last value counts.
    """
    try:
        if name.endswith(".py"):
            assigned = _assignments(data)
            for key in filter(assigned.__contains__, keys):
                return np.array(_numbers(assigned[key]), dtype=float)
        else:
            with h5py.File(io.BytesIO(data)) as file:
                for key in filter(file.__contains__, keys):
                    return np.array(file[key], dtype=float)
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{name}: cannot read {keys[0]}: {error}") from error
    raise InputError(f"{name}: holds no array {' or '.join(keys)}")


def _assignments(source: bytes) -> dict[str, ast.expr]:
    return {
        target.id: statement.value
        for statement in ast.parse(source).body
        if isinstance(statement, ast.Assign)
        for target in statement.targets
        if isinstance(target, ast.Name)
    }


def _pixels(band: dict[str, Any], data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Image and noise, (ny, nx). Without a map, noise² = rms² + max(image, 0) / exposure."""
    name = band["pixels"]
    image = read_array(name, data, "image_data")
    if "rms" not in band and name.endswith(".py"):
        noise = read_array(name, data, "noise_map")
    else:
        rms = band.get("rms")
        exposure = band["columns"]["exposure_time"]
        if rms is None:
            rms = read_array(name, data, "background_rms")
            exposure = read_array(name, data, "exposure_map", "exposure_time")
        with np.errstate(divide="ignore", invalid="ignore"):
            noise = np.sqrt(rms**2 + np.maximum(image, 0) / exposure)
    for row, column in band.get("dead", ()):
        image[row, column] = noise[row, column] = np.nan
    return image, noise


def _header(band: dict[str, Any], sky: list[float], shape: tuple[int, ...]) -> fits.Header:
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RADESYS": "ICRS"})
    header["CRVAL1"], header["CRVAL2"] = sky
    header["CRPIX1"], header["CRPIX2"] = ((n + 1) / 2 for n in shape[::-1])
    for (i, j), arcsec in np.ndenumerate(band["cd"]):
        header[f"CD{i + 1}_{j + 1}"] = arcsec / 3600
    header["EXPTIME"] = band["columns"]["exposure_time"]
    if "unit" in band:
        header["BUNIT"] = band["unit"]
    header["COMMENT"] = "The scale and orientation are exact, and the sky position is rough."
    return header


def _write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    columns = dict.fromkeys(key for row in rows for key in row)
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def _photometry(name: str, data: bytes, lens: str) -> list[dict[str, Any]]:
    """One lens's measurements in an SQLite file, rounded to four decimals."""
    try:
        with TemporaryDirectory() as folder:
            path = Path(folder, "photometry.db")
            path.write_bytes(data)
            with closing(sqlite3.connect(path)) as database:
                database.row_factory = sqlite3.Row
                rows = list(map(dict, database.execute(_PHOTOMETRY, (lens,))))
    except sqlite3.Error as error:
        raise InputError(f"{name}: cannot read its photometry: {error}") from error
    if not rows:
        raise InputError(f"{name}: holds no photometry of {lens}")
    return [
        {key: round(value, 4) if isinstance(value, float) else value for key, value in row.items()}
        for row in rows
    ]


def _write_curves(out: Path, name: str, curves: dict[str, Any], data: bytes) -> dict[str, str]:
    """Write a lens's light curves, and return their cells of the catalogue."""
    path = f"curves/{name}.{'csv' if 'lens' in curves else 'rdb'}"
    if "lens" in curves:
        _write_table(out / path, _photometry(curves["file"], data, curves["lens"]))
    else:
        with atomic(out / path) as scratch:
            scratch.write_bytes(data)
    labels = zip("ABCD", curves["labels"], strict=True)
    return {"light_curves": path} | {f"curve_{image}": label for image, label in labels}


def _write_band(
    folder: Path,
    band: dict[str, Any],
    sky: list[float],
    cards: dict[str, str],
    contents: Callable[[str], bytes],
) -> dict[str, Any]:
    """Write a band's FITS files with these further `cards`, and return its cells of a catalogue.

    `sky` is the lens's position in degrees, and `contents` fetches a file by its name.
    """
    image, noise = _pixels(band, contents(band["pixels"]))
    psf = read_array(band["psf"], contents(band["psf"]), band["psf_array"])
    header = _header(band, sky, image.shape)
    header.update(cards)
    cells = {}
    for role, array in {"image": image, "noise": noise, "psf": psf / psf.sum()}.items():
        with atomic(folder / f"{role}.fits") as scratch:
            fits.writeto(scratch, array.astype("f4"), None if role == "psf" else header)
        cells[role] = f"{folder.name}/{role}.fits"
    cells |= band["columns"]
    for label, (x, y) in zip("ABCD", band["quasars"], strict=True):
        cells[f"x_{label}"], cells[f"y_{label}"] = x, y
    return cells


def _published_row(name: str, result: dict[str, Any]) -> dict[str, Any]:
    """A lens's row of published.csv."""
    keys = ("name", "ddt_p16", "ddt_median", "ddt_p84", "gamma", "gamma_err", "source")
    values = (name, *result["ddt"], *result["gamma"], result["source"])
    return dict(zip(keys, values, strict=True))


def build(out: Path, mirror: Path | None = None, facts: dict[str, Any] | None = None) -> Path:
    """Write the lenses' files, sample.csv, published.csv and tdcosmo.csv, whose path is returned.

    sample.csv has every lens, with light curves. tdcosmo.csv has those with a published distance,
    with their published delays.

    `mirror` is a folder that holds OWNER/REPOSITORY/PATH, in place of the network. `facts` stands
    in for real_data.yaml.
    """
    facts = facts or read_facts()
    contents = cache(partial(fetch, facts=facts, mirror=mirror))
    tdcosmo, sample, published = [], [], []
    for name, lens in facts["lenses"].items():
        rows = []
        for colour, band in lens["images"].items():
            folder = out / f"{name}_{colour}"
            cards = {"OBJECT": name, "FILTER": colour}
            cells = _write_band(folder, band, lens["sky"], cards, contents)
            rows.append({"name": folder.name, "band_of": name} | cells)
        rows[0] |= {"name": name, "band_of": ""}  # the first band's row is the lens's own
        for cells in lens["columns"]:
            rows[0] |= cells
        if "published" in lens:
            tdcosmo += rows
            published.append(_published_row(name, lens["published"]))
        rows = [{key: row[key] for key in row if not key.startswith("dt_")} for row in rows]
        rows[0] |= _write_curves(out, name, lens["curves"], contents(lens["curves"]["file"]))
        sample += rows
    _write_table(out / "sample.csv", sample)
    _write_table(out / "published.csv", published)
    _write_table(out / "tdcosmo.csv", tdcosmo)
    return out / "tdcosmo.csv"


def main(out: str = "data/real") -> None:
    """Build the files, from LENSH0_MIRROR if that is set. Exits with a message on failure."""
    mirror = os.environ.get("LENSH0_MIRROR")
    try:
        print(f"Wrote {build(Path(out), Path(mirror) if mirror else None)} and sample.csv")
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
