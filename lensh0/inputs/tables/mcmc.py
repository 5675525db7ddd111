"""The files that emcee, getdist and Cobaya write, and whether a chain has settled."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from helpers.files import InputError
from helpers.settings import read_yaml

HDF5 = b"\x89HDF\r\n\x1a\n"
# The first columns of getdist's and Cobaya's chains. All that follow are parameters.
LEADING_COLUMNS = ("weight", "minuslogpost")
_COBAYA_SETTINGS = "updated.yaml"
_MAX_VALUES = 2**25  # of one array of an HDF5 file
_DISTANCES = (300, 1e5)  # Mpc; no other parameter of a lens model is so large
_STARTS = (0.02, 0.05, 0.1, 0.2, 0.3)  # shares of a chain that are held against its second half
_FAR = 2.5  # sigmas of that half at which the median sample of a start betrays burn-in
_SHIFT, _WIDENING = 0.2, 1.1  # of the mean in sigmas, and of sigma: less does no harm
_MOST_WALKERS, _FEWEST_STEPS = 512, 100
_SETTLING = 5  # autocorrelation times that are dropped from an emcee chain


def _unsettled(ddt: np.ndarray) -> tuple[float, float] | None:
    """The share of samples (n,) that lie far from the second half's, and how far in sigmas."""
    low, middle, high = np.percentile(late := ddt[len(ddt) // 2 :], [16, 50, 84])
    sigma = (high - low) / 2
    if abs(ddt.mean() - late.mean()) < _SHIFT * sigma and ddt.std() < _WIDENING * late.std():
        return None
    for share in _STARTS[::-1] if sigma > 0 else ():
        start = ddt[: max(round(share * len(ddt)), 20)]
        if (offset := float(np.median(np.abs(start - middle)) / sigma)) > _FAR:
            return share, offset
    return None


def burn_in_doubt(ddt: np.ndarray, weights: np.ndarray) -> str:
    """Whether samples (n,), in the order of their file, still hold their burn-in; or "".

    The start of the chain is held against its second half (Geweke 1992). The walkers may be
    interleaved, or follow each other. Sorted samples have no start, and the first of a nested
    sampler's have no weight.
    """
    n, steps = len(ddt), np.diff(ddt)
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    if n < _FEWEST_STEPS or is_sorted or weights[: n // 10].mean() < 0.2 * weights.mean():
        return ""
    for walkers in range(1, min(_MOST_WALKERS, n // _FEWEST_STEPS) + 1):
        if not n % walkers and (found := _unsettled(ddt.reshape(walkers, -1).T.ravel())):
            whose, remedy = "the samples", "give burn_in, the share of the chain to drop"
            if walkers > 1:
                whose, remedy = "each walker's samples", "delete the start of each walker"
            return (
                f"the samples drift, as during burn-in: the first {found[0]:.0%} of {whose} lie "
                f"{found[1]:.1f} sigma from the second half; {remedy}. If the file joins the "
                "chains of different models, shuffle it"
            )
    return ""


def _array(group: Any, name: str, path: Path) -> Any:
    """A dataset of an HDF5 group, which must lie in this file; None if there is none."""
    import h5py  # slow to import, and seldom needed

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return None
    if not isinstance(array := group[name], h5py.Dataset):
        return None
    if array.is_virtual or array.external or array.size > _MAX_VALUES:
        raise InputError(f"{path}: {name} lies in other files, or has over {_MAX_VALUES:,} values")
    return array


def _emcee_chain(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The parameters (steps, walkers, p) of emcee's `HDFBackend`, and its named blobs."""
    import h5py

    with h5py.File(path, "r") as file:
        groups = [file[x] for x in file if isinstance(file.get(x, getlink=True), h5py.HardLink)]
        groups = [x for x in groups if isinstance(x, h5py.Group) and "iteration" in x.attrs]
        if len(groups) != 1 or (chain := _array(groups[0], "chain", path)) is None:
            raise InputError(f"{path}: expected one run of emcee, found {len(groups)}")
        steps, blobs = int(groups[0].attrs["iteration"]), _array(groups[0], "blobs", path)
        names = blobs.dtype.names or () if blobs is not None else ()
        return np.array(chain[:steps], float), {name: blobs[name][:steps] for name in names}


def _settling_steps(ddt: np.ndarray) -> int:
    """How many steps to drop from a chain (steps, walkers): at most half of them."""
    from emcee.autocorr import integrated_time

    half = len(ddt) // 2
    with np.errstate(all="ignore"):
        time = float(np.nan_to_num(integrated_time(ddt[half:], tol=0)[0], nan=half))
    late = ddt[half:]
    offsets = np.abs(ddt[:half] - np.median(late)).mean(1)  # 0.8 sigma once it has settled
    arrival = int(np.argmax(np.r_[offsets < late.std(), True]))
    return min(arrival + math.ceil(_SETTLING * max(time, 1)), half)


def read_emcee(path: Path, column: str, burn_in: float | None) -> tuple[np.ndarray, str]:
    """D_dt (n,) from emcee's HDF5 file, without its burn-in, and what was chosen, in words.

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
    choices = {str(i): each for i, each in enumerate(np.moveaxis(chain, -1, 0))} | blobs
    medians = dict(zip(choices, np.median(chain[len(chain) // 2 :], (0, 1)), strict=False))
    named = [name for name in blobs if re.fullmatch(r"d_?dt", name, re.IGNORECASE)]
    large = [
        i for i, x in medians.items() if len(medians) == 1 or _DISTANCES[0] < x < _DISTANCES[1]
    ]
    found = [column] if column else named or large
    if len(found) != 1 or found[0] not in choices or choices[found[0]].shape != chain.shape[:2]:
        listed = ", ".join([*(f"{i} (near {x:.4g})" for i, x in medians.items()), *blobs][:30])
        raise InputError(f"{path}: which parameter is D_dt? Give samples_column as one of {listed}")
    ddt = np.asarray(choices[found[0]], float)
    dropped = _settling_steps(ddt) if burn_in is None else round(burn_in * len(ddt))
    remark = f"D_dt is emcee's parameter {found[0]}, without {dropped} of its {len(ddt)} steps"
    return ddt[dropped:].ravel(), remark


def getdist_names(path: Path) -> list[str] | None:
    """The labels of a getdist chain ROOT.txt or ROOT_1.txt; None without a ROOT.paramnames."""
    for root in (path.stem, re.sub(r"[_.]\d+$", "", path.stem)):
        if (names := path.with_name(f"{root}.paramnames")).is_file():
            with names.open(encoding="utf-8-sig", errors="replace") as file:
                lines = file.read(2**20).splitlines()
            return [*LEADING_COLUMNS, *(x.split()[0].rstrip("*") for x in lines if x.strip())]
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
    return sorted(each for each in folder.iterdir() if re.fullmatch(pattern, each.name)) or [path]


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
