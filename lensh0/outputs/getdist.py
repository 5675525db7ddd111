"""The samples of a population as the files of a getdist chain."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lensh0.cosmology.lenses import COMPOSITE
from lensh0.cosmology.population import DEFAULT_ANISOTROPY
from lensh0.run.names import file_stem

FORMAT_VERSION = 1
_LATEX = {
    "h0": "H_0",
    "omega_m": r"\Omega_{\rm m}",
    "omega_k": r"\Omega_k",
    "w": "w",
    "kappa_ext": r"\kappa_{\rm ext}",
    "mass_sheet": r"\lambda_{\rm int}",
    "mass_sheet_scatter": r"\sigma(\lambda_{\rm int})",
    "gamma_mean": r"\langle\gamma\rangle",
    "gamma_scatter": r"\sigma(\gamma)",
    "anisotropy": r"\beta",
}


def getdist_files(samples: pd.DataFrame, settings: Mapping[str, Any]) -> dict[str, str]:
    """The text of population.txt, .paramnames and .ranges, by the file's name.

    The family of mass becomes the derived parameter `composite`, which is 1 or 0.
    """
    priors = {"anisotropy": DEFAULT_ANISOTROPY.model_dump()} | (settings["population"] or {})
    for survey, prior in priors.get("dispersion_error", {}).items():
        priors[f"dispersion_error_{survey}"] = prior
    priors["h0"] = dict(zip(("low", "high"), settings["h0_prior"], strict=True))
    table = samples.select_dtypes("number")
    names, ranges = [], []
    for column in table:
        name = column if column.isascii() and column.isidentifier() else file_stem(column)
        upright = r"{\rm " + name.replace("_", r"\ ") + "}"
        names.append(f"{name} {_LATEX.get(column, upright)}\n")
        limits = (priors.get(column, {}).get(end) for end in ("low", "high"))
        low, high = ("N" if limit is None else repr(limit) for limit in limits)
        ranges.append(f"{name} {low} {high}\n")
    if "family" in samples:
        table = table.assign(composite=(samples["family"] == COMPOSITE).astype(int))
        names.append("composite* {\\rm composite}\n")
    rows = table.to_csv(sep=" ", header=False, index=False, float_format="%.8g").splitlines()
    header = f"# format_version {FORMAT_VERSION}. Weight, unused, and population.paramnames\n"
    return {
        "population.txt": header + "".join(f"1 0 {row}\n" for row in rows),
        "population.paramnames": "".join(names),
        "population.ranges": "".join(ranges),
    }
