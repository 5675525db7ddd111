"""What `infer` and `combine` share: the priors of the joint result, and its way into a folder."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from helpers.files import InputError
from lensh0.analysis.joint_result import JointResult
from lensh0.cosmology.defaults import with_free_slopes
from lensh0.cosmology.population import Population
from lensh0.outputs.blinding import blinded
from lensh0.outputs.results import Results, tabulated

Priors = Population | str | os.PathLike | None


def read_population(given: Priors, hierarchical: bool = False) -> Population | None:
    """The user's priors. `Population()`, which names none, asks for `hierarchical` too."""
    population: Population | None
    if isinstance(given, str | os.PathLike):
        population = Population.from_yaml(Path(given))
    else:
        population = given
        hierarchical = hierarchical or (given is not None and not given.named)
    return with_free_slopes(population) if hierarchical else population


def population_files(given: Priors) -> list[Path]:
    """The file that the priors are read from, if there is one."""
    return [Path(given)] if isinstance(given, str | os.PathLike) else []


def joint_settings(
    omega_m: float, h0_prior: Sequence[float], population: Population | None, scatter: bool
) -> dict[str, Any]:
    """Those of the joint result, checked, and as summary.json has them."""
    if not 0 < omega_m <= 1:
        raise InputError(f"omega_m must lie in (0, 1], not {omega_m}")
    if len(h0_prior) != 2 or not 0 <= h0_prior[0] < h0_prior[1] <= 1000:
        raise InputError(f"the H0 prior needs 0 <= low < high <= 1000 km/s/Mpc, not {h0_prior}")
    low, high = map(float, h0_prior)
    return {
        "omega_m": omega_m,
        "h0_prior": (low or 1e-4 * high, high),  # H0 = 0 has no distances
        "population": population.described if population else None,
        "scatter": scatter,
    }


def results_of(joint: JointResult, blind: bool) -> Results:
    """What the user is shown of a joint result."""
    results = tabulated(joint)
    return blinded(results, joint.mixed) if blind else results
