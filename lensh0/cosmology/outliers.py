"""Every measurement held against the population that all the other measurements give.

About the posterior's median, the logarithms of the distances and dispersions are linear in the
population's parameters. Their residuals r are then normal, with a covariance C that holds the
priors, the lenses' scatter and the errors of the data and the models. The measurements that a
vector u picks lie u' C^-1 r / sqrt(u' C^-1 u) sigmas from what the others predict (Sundararajan &
Keerthi 2001). A plain residual would not do: a precise outlier drags the fit to itself.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.disclosure import Revealing
from lensh0.cosmology.jeans import C
from lensh0.cosmology.kinematics import ANISOTROPIES
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.population import PopulationModel

_CHANCE = 0.01  # that a sound sample of any size has a measurement named
_EXCESS = 1.5  # chi-square per measurement, below which even a significant excess does no harm
_NAMED = 5  # outliers
_STEP = 0.02  # of a parameter's posterior width, for derivatives


class _Block(NamedTuple):
    """The k measurements of a lens: first any distance, then the dispersions."""

    name: str
    values: np.ndarray  # (k,) Mpc and km/s
    has_distance: bool
    residual: np.ndarray  # (k,) in ln
    covariance: np.ndarray  # (k, k), given the population
    jacobian: np.ndarray  # (k, d), per prior width of each parameter


def _block(
    name: str, lens: Constraints, p: dict[str, np.ndarray], geometry: tuple, anisotropy: tuple
) -> _Block:
    """`p` holds 1 + d populations: the median, and a step in each parameter.

    `geometry` is the lens's D_dt and D_s / D_ds in each. `anisotropy` is the kind's index, and the
    nodes and weights of `Hierarchy.anisotropy_places`. The Jacobian is per step.
    """
    (ddt, ratio), (kind, places, weights), (kappa, spread) = (
        geometry,
        anisotropy,
        lens.kappa.moments,
    )
    sheet = (p["mass_sheet"] + p["mass_sheet_slope"] * np.nan_to_num(lens.size_ratio - 1)).clip(
        0.01
    )
    values, model, powers, blocks, width = [], [], [], [], 0.0
    if lens.distance:
        median, low, high = ddt_quantiles(lens.distance)
        values, model, powers = [median], [np.log(ddt * sheet * (1 - kappa))], [1.0]
        width = abs(np.log((high if model[0][0] > np.log(median) else low) / median))
        blocks = [np.zeros((1, 1))]
    along = [width] * len(values)  # how the error of the distance moves each residual
    if own := lens.kinematics:
        grid, at = np.arange(own.mean.shape[1]), round(float(np.median(places[0])))
        root_j = np.log([np.interp(places, grid, each) for each in own.mean[kind].T])
        values += own.sigma_v.tolist()
        model += list(root_j @ weights + np.log(C * np.sqrt(sheet * (1 - kappa) * ratio)))
        powers += [0.5] * len(root_j)
        along += list(-width * own.slope[kind, at] / own.mean[kind, at])
        errors = own.errors[kind, at] / own.mean[kind, at]
        scatter = (root_j[:, 0] - (root_j[:, 0] @ weights)[:, None]) * weights**0.5
        added = p.get(f"dispersion_error_{own.survey}", np.zeros(1))[0]
        measured = own.covariance / np.outer(own.sigma_v, own.sigma_v)
        blocks.append(measured + errors.T @ errors + scatter @ scatter.T + added**2)
    variance = (p["mass_sheet_scatter"][0] / sheet[0]) ** 2 + (spread / (1 - kappa)) ** 2
    covariance = linalg.block_diag(*blocks) + np.outer(along, along)
    covariance += variance * np.outer(powers, powers) + 1e-12 * np.eye(len(values))
    means = np.array(model)
    residual, jacobian = np.log(values) - means[:, 0], means[:, 1:] - means[:, :1]
    return _Block(name, np.array(values), bool(lens.distance), residual, covariance, jacobian)


def _blocks(model: PopulationModel, samples: pd.DataFrame, names: Sequence[str]) -> list[_Block]:
    """The lenses' measurements, with residuals from the centre of the priors."""
    free = samples[list(model.priors)]
    median, steps = free.median().to_numpy(), _STEP * free.std().to_numpy() + 1e-12
    points = np.vstack([median, median + np.diag(steps)])
    p = model.complete(dict(zip(model.priors, points.T, strict=True)))
    draws = np.array([x.quantile(np.linspace(0.005, 0.995, 100)) for x in model.priors.values()])
    widths, offsets = draws.std(1), draws.mean(1) - median
    for i, name in enumerate(model.priors):
        # A scatter is held where it is, and the prior on H0 has a check of its own.
        if "scatter" in name or "error" in name:
            widths[i] = offsets[i] = 0
        elif name == "h0":
            widths[i], offsets[i] = median[i], 0
    geometries = dict(
        zip(
            map(id, model.lenses),
            np.transpose(model.hierarchy.distances(p), (2, 0, 1)),
            strict=True,
        )
    )
    kind = list(ANISOTROPIES).index(model.hierarchy.kind)
    anisotropy, blocks = (kind, *model.hierarchy.anisotropy_places(p)), []
    for name, lens in zip(names, model.given, strict=True):
        block = _block(name, lens, p, tuple(geometries[id(lens)]), anisotropy)
        slopes = np.nan_to_num(block.jacobian / steps)
        residual = block.residual - slopes @ offsets
        blocks.append(block._replace(residual=residual, jacobian=slopes * widths))
    return blocks


def _solved(blocks: Sequence[_Block]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each lens's part of C^-1 r (k,), and its diagonal block of C^-1, by Woodbury's identity."""
    inverses = [np.linalg.inv(x.covariance) for x in blocks]
    weighted = [inverse @ x.jacobian for inverse, x in zip(inverses, blocks, strict=True)]
    pairs = list(zip(blocks, weighted, strict=True))
    posterior = np.linalg.inv(
        np.eye(blocks[0].jacobian.shape[1]) + sum(x.jacobian.T @ w for x, w in pairs)
    )
    best = posterior @ sum(x.residual @ w for x, w in pairs)
    for (x, w), inverse in zip(pairs, inverses, strict=True):
        yield inverse @ x.residual - w @ best, inverse - w @ posterior @ w.T


def _picks(block: _Block) -> np.ndarray:
    """The vectors u (m, k): each measurement, and all the apertures together."""
    single = np.eye(len(block.values))
    stars = single[int(block.has_distance) :]
    return np.vstack([single, stars.sum(0)]) if len(stars) > 1 else single


def _sentence(block: _Block, u: np.ndarray, pull: float, offset: float) -> str:
    i, stars = int(u.argmax()), len(u) - block.has_distance
    if block.has_distance and not i:
        what, unit, check = "distance", "Mpc", "its delays, redshifts and kappa_ext"
    else:
        what, unit, check = "dispersion", "km/s", "it, its aperture and seeing, theta_E and r_eff"
        what += f" in aperture {i + 1 - block.has_distance}" * (stars > 1)
    if u.sum() > 1:
        what = "first dispersion, like all its others,"
    value, start = block.values[i], f"{block.name!r} is an outlier: its {what} is"
    end = (
        f"the other measurements and the priors predict. It may decide H0; check {check}, or allow "
        "for scatter in --population"
    )
    return Revealing(
        f"{start} {value:.0f} {unit}, {abs(pull):.1f} sigma from the "
        f"{value * np.exp(-offset):.0f} {unit} that {end}",
        f"{start} {np.expm1(offset):+.0%}, or {abs(pull):.1f} sigma, from what {end}",
    )


def outliers(
    model: PopulationModel, samples: pd.DataFrame, names: Sequence[str], distances: bool = True
) -> list[str]:
    """Warnings of the measurements that contradict a population's posterior `samples`.

    `names` are those of the model's lenses. Without `distances`, only dispersions are named.
    """
    blocks, warnings = _blocks(model, samples, names), []
    picks, n = list(map(_picks, blocks)), sum(len(x.values) for x in blocks)
    limit = stats.norm.isf(_CHANCE / 2 / sum(map(len, picks)))
    for found in range(_NAMED):
        solved, worst = list(_solved(blocks)), []
        for us, (pull, precision) in zip(picks, solved, strict=True):
            norms = np.maximum(((us @ precision) * us).sum(1), 1e-12)
            j = int(np.abs(pulls := us @ pull / norms**0.5).argmax())
            worst.append((us[j], float(pulls[j]), float(pulls[j] / norms[j] ** 0.5)))
        i = int(np.argmax([abs(each[1]) for each in worst]))
        block, (u, sigmas, offset) = blocks[i], worst[i]
        if abs(sigmas) < limit:
            total = sum(x.residual @ pull for x, (pull, _) in zip(blocks, solved, strict=True))
            if (
                distances
                and not found
                and total > max(_EXCESS * n, stats.chi2.isf(_CHANCE / 10, n))
            ):
                warnings.append(
                    f"the {n} distances and dispersions scatter by more than the population allows "
                    f"(chi-square {total:.0f}), so the uncertainty of H0 is too small; free "
                    f"mass_sheet_scatter or dispersion_error. {block.name!r} is the furthest"
                )
            break
        if distances or not (block.has_distance and u[0]):
            warnings.append(_sentence(block, u, sigmas, offset))
        blocks[i] = block._replace(covariance=block.covariance + 100 * np.outer(u, u))
    return warnings
