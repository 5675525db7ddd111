"""What `infer` and `combine` return, with the table of lenses."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import pandas as pd

from helpers import __version__
from helpers.distribution import Distribution
from helpers.h0.joint import SUMMARY_KEYS, H0Posterior, joint_h0
from helpers.lensing.model import PARAMETERS
from lensh0.analysis.joint_result import JointResult
from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.consistency import ddt_quantiles, is_cut_off, is_wide
from lensh0.run.names import file_stem

_DDT_KEYS = ("ddt_median", "ddt_p16", "ddt_p84")


@dataclass(frozen=True, eq=False)
class Results:
    """What `infer` and `combine` return.

    Attributes:
        summary: the content of summary.json.
        lenses: that of lenses.csv.
        outcomes: the whole result of each row.
        joint: the posterior of H0 in km/s/Mpc; None if there is no H0, or if the run is blind.
        population: samples of the hierarchical posterior, if there is one.
        notices: a sentence for each of the user's files in the folder of results.
    """

    summary: dict[str, Any]
    lenses: pd.DataFrame
    outcomes: list[Outcome]
    joint: H0Posterior | None
    population: pd.DataFrame | None = None
    family_weights: dict[str, float] = field(default_factory=dict)  # by the family of mass
    gamma_prior: Distribution | None = None  # that the lenses were analysed under
    notices: tuple[str, ...] = ()
    written: bool = False  # whether they are in a folder; a run that fails replaces no results

    def __repr__(self) -> str:
        counts = Counter(lens.status for lens in self.outcomes if lens.status != "band")
        lenses = ", ".join(f"{n} {status}" for status, n in counts.items())
        if std := self.summary.get("h0_relative_std"):
            return f"<Results with H0 blinded, and uncertain by {std:.1%}; lenses: {lenses}>"
        if self.summary.get("h0_median") is None:
            return f"<Results with no joint H0; lenses: {lenses}>"
        median, low, high = (self.summary[f"h0_{key}"] for key in ("median", "p16", "p84"))
        h0 = f"{median:.2f} +{high - median:.2f} -{median - low:.2f} km/s/Mpc"
        return f"<Results H0 = {h0}; lenses: {lenses}>"


def _lens_row(
    lens: Outcome, omega_m: float, h0_prior: tuple[float, float]
) -> tuple[dict[str, Any], list[str]]:
    """A lens's cells of `lens_table`, and its notes."""
    row: dict[str, Any] = {"name": lens.name, "status": lens.status, "reason": lens.reason}
    row |= dict.fromkeys((*SUMMARY_KEYS, *_DDT_KEYS), math.nan)
    notes = [*lens.notes, *lens.remarks]
    stated = lens.at_stated_redshifts(omega_m).likelihood
    if lens.likelihood and stated:
        posterior = joint_h0([stated], omega_m, h0_prior)
        if is_wide(h0_prior) and is_cut_off(posterior, h0_prior):
            notes.append("it has no H0 of its own, as its posterior reaches the prior's edge")
        else:
            row |= posterior.summary()
        row |= dict(zip(_DDT_KEYS, ddt_quantiles(lens.likelihood), strict=True))
    if lens.mean is not None and lens.std is not None:
        for name, mean, std in zip(PARAMETERS, lens.mean, lens.std, strict=True):
            row[name], row[f"{name}_std"] = mean, std
    if lens.modelled_sigma_v is not None:
        row["sigma_v_model"], row["sigma_v_model_std"] = lens.modelled_sigma_v[:, 0]
    return row | lens.details, notes


def lens_table(
    outcomes: Sequence[Outcome], omega_m: float, h0_prior: tuple[float, float]
) -> pd.DataFrame:
    """One row for each lens: its status, own H0 (km/s/Mpc), D_dt (Mpc) and lens model.

    A lens has no H0 if its posterior reaches the edge of a prior that is meant to say nothing.
    """
    rows = [_lens_row(lens, omega_m, h0_prior) for lens in outcomes]
    return pd.DataFrame([cells for cells, _ in rows]).assign(
        method=[lens.method for lens in outcomes],
        notes=["; ".join(notes) for _, notes in rows],
        file_stem=["" if lens.status == "band" else file_stem(lens.name) for lens in outcomes],
    )


def versions() -> dict[str, str]:
    """The versions of the software that a result depends on."""
    libraries = ("numpy", "scipy", "numba", "torch", "astropy")
    return {"lensh0": __version__, **{name: version(name) for name in libraries}}


def tabulated(joint: JointResult) -> Results:
    """A joint result with its table of lenses."""
    posterior = joint.posterior
    lenses = lens_table(joint.mixed, joint.summary["settings"]["omega_m"], joint.h0_prior)
    if posterior:
        outlying = dict.fromkeys(joint.influence, 0.0)
        outlying |= {row: chances[0] for row, chances in posterior.outliers.items()}
        lenses["influence"] = lenses.index.map(joint.influence)
        lenses["outlier_probability"] = lenses.index.map(outlying)
    return Results(
        joint.summary | {"versions": versions()},
        lenses,
        joint.outcomes,
        posterior.h0 if posterior else None,
        posterior.samples if posterior else None,
        joint.family_weights,
        joint.gamma_prior,
    )
