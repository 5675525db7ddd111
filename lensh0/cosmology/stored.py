"""A lens's whole likelihood as a file, from which `combine` repeats a run with a population.

Samples of D_dt cannot hold how the distance follows gamma, or what the mass model predicts for the
dispersions.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from helpers.distribution import Distribution
from helpers.files import InputError, check_version
from helpers.h0.likelihood import NODES, DdtLikelihood
from lensh0.cosmology.lenses import COMPOSITE, POWER_LAW_FAMILY, Constraints
from lensh0.cosmology.predicted_dispersions import ANISOTROPIES, ERROR_TERMS, Kinematics
from lensh0.inputs.tables.convergence import COMPONENTS, Convergence
from lensh0.inputs.tables.text import MEGABYTE, check_file

FORMAT_VERSION = 1
_MAX_BYTES = 16 * MEGABYTE
_GRID = (len(ANISOTROPIES), len(ANISOTROPIES["constant"]))


@dataclass(frozen=True, eq=False)
class StoredLens:
    """What one lens brought to a population.

    Attributes:
        families: its constraints, by the family of mass.
        gamma_prior: the prior on gamma that it was analysed under.
        samples_digest: the SHA-256 of the samples of D_dt that were written with it; "" if none.
    """

    families: Mapping[str, Constraints]
    gamma_prior: Distribution | None
    samples_digest: str


def _for_json(value: Any) -> Any:
    """With lists for arrays, and None for a number that is unknown or infinite."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def stored_text(lens: StoredLens) -> str:
    """The JSON of the file. A number that is unknown or infinite is null."""
    families = {}
    for name, constraints in lens.families.items():
        families[name] = _for_json(asdict(constraints))
        del families[name]["shared_errors"]  # chains.csv has them
    prior = lens.gamma_prior
    content = {
        "format_version": FORMAT_VERSION,
        "samples_sha256": lens.samples_digest,
        "gamma_prior": prior.model_dump(exclude_defaults=True) if prior else None,
        "families": families,
    }
    return json.dumps(content) + "\n"


def read_stored(path: Path) -> StoredLens:
    """Read a file of `stored_text`. Raises InputError for any other."""
    check_file(path, _MAX_BYTES)
    try:
        content = json.loads(path.read_bytes())
        check_version(path, "likelihood", content.get("format_version"), FORMAT_VERSION)
        families = {name: _constraints(family) for name, family in content["families"].items()}
        if not families or not families.keys() <= {POWER_LAW_FAMILY, COMPOSITE}:
            raise ValueError(f"its families must be {POWER_LAW_FAMILY}, {COMPOSITE} or both")
        prior = content["gamma_prior"]
        prior = None if prior is None else Distribution.checked(prior, f"{path}: gamma_prior")
        return StoredLens(families, prior, str(content["samples_sha256"]))
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path}: not a readable likelihood: it lacks the key {error}") from error
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: not a readable likelihood: {error}") from error


def _array(content: Mapping[str, Any], key: str, *shape: int) -> np.ndarray:
    array = np.array(content[key], dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        wanted = f"finite numbers in the shape {shape}" if shape else "a finite number"
        raise ValueError(f"{key} must be {wanted}")
    return array


def _number(content: Mapping[str, Any], key: str, above: float = -math.inf) -> float:
    value = float(_array(content, key))
    if value <= above:
        raise ValueError(f"{key} must be above {above:g}")
    return value


def _redshifts(content: Mapping[str, Any]) -> tuple[float, float]:
    z_lens = _number(content, "z_lens", 0)
    return z_lens, _number(content, "z_source", z_lens)


def _distance(content: Mapping[str, Any]) -> DdtLikelihood:
    return DdtLikelihood(
        *_redshifts(content),
        _number(content, "centre"),
        _number(content, "width", 0),
        _array(content, "table", NODES),
        _number(content, "tail"),
        math.inf if content["effective_samples"] is None else _number(content, "effective_samples"),
        None if content["slope"] is None else _array(content, "slope", 2, NODES),
    )


def _kinematics(content: Mapping[str, Any]) -> Kinematics:
    k = len(content["sigma_v"])
    covariance = _array(content, "covariance", k, k)
    if np.linalg.eigvalsh(covariance).min() <= 0:
        raise ValueError("covariance must be positive definite")
    return Kinematics(
        *_redshifts(content),
        _array(content, "sigma_v", k),
        covariance,
        str(content["survey"]),
        _array(content, "mean", *_GRID, k),
        _array(content, "slope", *_GRID, k),
        _array(content, "errors", *_GRID, ERROR_TERMS, k),
        _number(content, "pivot"),
    )


def _constraints(content: Mapping[str, Any]) -> Constraints:
    if content["distance"] is None and content["kinematics"] is None:
        raise ValueError("a family has neither a distance nor kinematics")
    components = int(np.clip(np.size(content["kappa"]) // 3, 1, COMPONENTS))
    kappa = _array(content, "kappa", 3, components)
    return Constraints(
        None if content["distance"] is None else _distance(content["distance"]),
        None if content["kinematics"] is None else _kinematics(content["kinematics"]),
        Convergence(*map(tuple, kappa.tolist())),
        math.nan if content["size_ratio"] is None else _number(content, "size_ratio", 0),
        _number(content, "log_evidence"),
        _number(content, "axis_ratio", 0),
    )
