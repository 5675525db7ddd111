"""The files that emcee, getdist and Cobaya write."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from helpers.files import InputError
from helpers.settings import read_yaml
from lensh0.inputs.tables.burn_in import settling_steps
from lensh0.inputs.tables.text import MEGABYTE, check_file, text_of

HDF5 = b"\x89HDF\r\n\x1a\n"
# The first columns of getdist's and Cobaya's chains. All that follow are parameters.
LEADING_COLUMNS = ("weight", "minuslogpost")
_COBAYA_SETTINGS = "updated.yaml"
_MAX_VALUES = 2**25  # of one array of an HDF5 file
_DISTANCES = (300, 1e5)  # Mpc; no other parameter of a lens model is so large


def _members(group: Any) -> dict[str, Any]:
    """The groups and datasets in an HDF5 group, without links to other places."""
    import h5py  # slow to import, and seldom needed

    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in names}


def _dataset(group: Any, name: str, path: Path) -> Any:
    """A dataset of an HDF5 group, which must lie in this file; None if there is none."""
    import h5py

    dataset = _members(group).get(name)
    if not isinstance(dataset, h5py.Dataset):
        return None
    if dataset.is_virtual or dataset.external or dataset.size > _MAX_VALUES:
        raise InputError(f"{path}: {name} lies in other files, or has over {_MAX_VALUES:,} values")
    return dataset


def _emcee_chain(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The parameters (steps, walkers, p) of emcee's `HDFBackend`, and its named blobs."""
    import h5py

    with h5py.File(path, "r") as file:
        groups = [member for member in _members(file).values() if isinstance(member, h5py.Group)]
        runs = [group for group in groups if "iteration" in group.attrs]
        chain = _dataset(runs[0], "chain", path) if len(runs) == 1 else None
        if chain is None:
            raise InputError(f"{path}: expected one run of emcee, found {len(runs)}")
        steps = int(runs[0].attrs["iteration"])
        blobs = _dataset(runs[0], "blobs", path)
        named = {}
        if blobs is not None and blobs.dtype.names:
            named = {name: blobs[name][:steps] for name in blobs.dtype.names}
        return np.array(chain[:steps], float), named


def read_emcee(path: Path, column: str, burn_in: float | None) -> tuple[np.ndarray, str]:
    """D_dt (n,) in Mpc from emcee's HDF5 file, without its burn-in, and what was chosen, in words.

    `column` is a parameter's index from 0, or a blob's name. By default it is the blob ddt, or the
    only parameter that can be a distance in Mpc. `burn_in` is the share of the steps to drop.
    """
    try:
        chain, blobs = _emcee_chain(path)
    except InputError:
        raise
    except Exception as error:  # h5py raises many types for a damaged file
        raise InputError(f"{path}: not a readable HDF5 file of emcee ({error})") from error
    if chain.ndim != 3 or len(chain) < 4 or not chain.size:
        raise InputError(f"{path}: the chain has the shape {chain.shape}, and too few steps")
    parameters = {str(index): chain[:, :, index] for index in range(chain.shape[2])}
    medians = {name: np.median(steps[len(chain) // 2 :]) for name, steps in parameters.items()}
    candidates = [column] if column else _likely_distances(medians, list(blobs))
    choices = parameters | blobs
    chosen = choices.get(candidates[0]) if len(candidates) == 1 else None
    if chosen is None or chosen.shape != chain.shape[:2]:
        described = [f"{name} (near {median:.4g})" for name, median in medians.items()]
        listed = ", ".join([*described, *blobs][:30])
        raise InputError(f"{path}: which parameter is D_dt? Give samples_column as one of {listed}")
    ddt = np.asarray(chosen, float)
    dropped = settling_steps(ddt) if burn_in is None else round(burn_in * len(ddt))
    remark = f"D_dt is emcee's parameter {candidates[0]}, without {dropped} of its {len(ddt)} steps"
    return ddt[dropped:].ravel(), remark


def _likely_distances(medians: dict[str, float], blobs: list[str]) -> list[str]:
    """The blobs that are named as D_dt, or else the parameters whose medians could be one."""
    if named := [name for name in blobs if re.fullmatch(r"d_?dt", name, re.IGNORECASE)]:
        return named
    if len(medians) == 1:
        return list(medians)
    return [name for name, median in medians.items() if _DISTANCES[0] < median < _DISTANCES[1]]


def getdist_names(path: Path) -> list[str] | None:
    """The labels of a getdist chain ROOT.txt or ROOT_1.txt; None without a ROOT.paramnames."""
    for root in (path.stem, re.sub(r"[_.]\d+$", "", path.stem)):
        file = path.with_name(f"{root}.paramnames")
        if file.is_file():
            check_file(file, MEGABYTE)
            lines = text_of(file.read_bytes(), file).splitlines()
            names = [line.split()[0].rstrip("*") for line in lines if line.strip()]
            return [*LEADING_COLUMNS, *names]
    return None


def chain_files(path: Path) -> list[Path]:
    """The chains that a root of getdist or Cobaya stands for, or else the path itself.

    getdist's are ROOT.txt or ROOT_1.txt and so on, beside ROOT.paramnames. Cobaya's are ROOT.1.txt
    and so on, beside ROOT.updated.yaml; or 1.txt beside updated.yaml, if the root is a folder.
    ROOT.paramnames and ROOT.updated.yaml stand for their root.
    """
    folder = path.parent
    root = path.name.removesuffix(".paramnames").removesuffix(f".{_COBAYA_SETTINGS}")
    if root == path.name and os.path.isfile(path):
        return [path]
    if os.path.isfile(folder / f"{root}.paramnames"):
        pattern = rf"{re.escape(root)}([_.]\d+)?\.txt"
    elif os.path.isfile(folder / f"{root}.{_COBAYA_SETTINGS}"):
        pattern = rf"{re.escape(root)}\.\d+\.txt"
    elif os.path.isfile(path / _COBAYA_SETTINGS):
        folder, pattern = path, r"\d+\.txt"
    else:
        return [path]
    files = sorted(file for file in folder.iterdir() if re.fullmatch(pattern, file.name))
    return files or [path]


def check_temperature(path: Path) -> None:
    """Refuse a chain of Cobaya that sampled the posterior to the power 1 / T, which is too wide."""
    numbered = re.fullmatch(r"(.+\.)?\d+\.txt", path.name)
    if not numbered:
        return
    settings = path.with_name((numbered[1] or "") + _COBAYA_SETTINGS)
    if not settings.is_file():
        return
    match read_yaml(settings):
        case {"post": _}:  # post-processing has cooled the chain
            return
        case {"sampler": {"mcmc": {"temperature": temperature}}} if temperature not in (1, None):
            raise InputError(
                f"{path}: Cobaya drew these samples at a temperature of {temperature}, so they are "
                "not the posterior's; give the chain that Cobaya's post-processing makes of them"
            )
