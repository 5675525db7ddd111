"""Rays through all the deflectors, each at its own redshift (Schneider, Ehlers & Falco 1992).

A ray seen at z meets plane j at z - sum of w_ij alpha_i over the planes i before it. Deflections
alpha are those for the lens's source, and w_ij = D_ij D_s / (D_j D_is). A deflector's centre is
given where it is seen on the sky, and is traced to its plane like any other ray.

For a further source, the main lens deflects by `ratio` times as much. In a flat universe any other
plane then deflects by 1 + (ratio - 1) t times as much, where t is its time-delay distance over the
main lens's. The sources themselves have no mass.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from helpers.lensing.distances import time_delay_distance
from lensh0.model.mass import MassPart
from lensh0.model.parameters import Parameters

CENTRE, POWER_LAW, SHEAR, SOURCE = "lens centre", "power law", "shear", "source"
MAIN = "main"  # the main lens's name
HOST = "host"  # the name of the quasar's host among the sources
ALONG_X, ALONG_Y = -1, -2  # keys of the derivatives with the ray's own position
OMEGA_M = 0.3  # for ratios of distances between planes, which hardly depend on it
_FURTHEST = 12.0  # redshift of any source
_OFF_CENTRE = 1e-9  # arcsec: no ray meets a singular centre
_STEEPEST = (
    30.0  # convergence; a sample beside a singular centre would dominate an image's Jacobian
)

Derivatives = dict[int, Any]  # by the parameter's row


def source_block(name: str) -> str:
    """The block of a source's x and y from the lens's centre, and of a further one's `ratio`."""
    return SOURCE if name == HOST else f"{name} source"


@dataclass(frozen=True)
class Deflector:
    """Mass parts about one centre. Without a redshift it lies in the main lens's plane."""

    centre: str  # the block of its x and y
    parts: tuple[MassPart, ...]
    redshift: float | None = None
    name: str = MAIN  # as in the model file
    probability: float = 1.0  # that it has any mass, before the ring is seen; 1 if it is listed


class Rays(NamedTuple):
    """Where rays (m, n) land."""

    miss: np.ndarray  # complex, arcsec from the point source
    derivatives: Derivatives  # of `miss`
    fermat: Any  # arrival time as a potential of the main lens, arcsec^2


def newton_step(miss: np.ndarray, derivatives: Derivatives) -> np.ndarray:
    """The move on the sky that cancels a `miss` in the source plane, to first order."""
    along_x, along_y = derivatives[ALONG_X], derivatives[ALONG_Y]
    step = (along_y.conj() * miss).imag - 1j * (along_x.conj() * miss).imag
    return step / inverse_magnification(derivatives)


def inverse_magnification(derivatives: Derivatives) -> np.ndarray:
    """The determinant of the lens mapping; negative at saddles."""
    return (derivatives[ALONG_X].conj() * derivatives[ALONG_Y]).imag


@dataclass(frozen=True)
class Deflectors:
    """All the mass in front of the quasar. The first member is the main lens."""

    members: tuple[Deflector, ...]
    z_lens: float = np.nan
    z_source: float = np.nan
    sources: tuple[str, ...] = ()  # the names of the further sources
    target: str = HOST  # the source to which rays are traced

    def towards(self, name: str) -> "Deflectors":
        """The same mass, with rays that are traced to the plane of another source."""
        if name == self.target:
            return self
        other = replace(self, target=name)
        vars(other)["_planes"] = self._planes
        return other

    def ratio_at(self, redshift: float) -> float:
        """D_ls / D_s of a source at a redshift, over that of the quasar."""
        own, first = time_delay_distance(
            np.full(2, self.z_lens), np.array([redshift, self.z_source]), omega_m=OMEGA_M
        )
        return float(first / own)

    def redshift_at(self, ratio: float) -> float | None:
        """The inverse of `ratio_at`; None without redshifts, or if no redshift gives the ratio."""
        if not np.isfinite(self.z_lens + self.z_source):
            return None
        ends = 1.001 * self.z_lens, _FURTHEST
        if not self.ratio_at(ends[0]) < ratio < self.ratio_at(ends[1]):
            return None
        return float(optimize.brentq(lambda z: self.ratio_at(z) - ratio, *ends))

    @cached_property
    def blocks(self) -> list[str]:
        """Every block of parameters that moves a ray or the source."""
        own = ((d.centre, *(part.block for part in d.parts)) for d in self.members)
        return [SOURCE, *(block for blocks in own for block in blocks)]

    def member(self, name: str) -> Deflector | None:
        """The member of that name, if there is one."""
        return next((each for each in self.members if each.name == name), None)

    def redshift(self, member: Deflector) -> float:
        """Of a member's plane. Where the lens has no redshifts, all share one plane."""
        known = member.redshift is not None and np.isfinite(self.z_lens + self.z_source)
        return member.redshift if known and member.redshift else self.z_lens

    @cached_property
    def _planes(self) -> tuple[list[list[Deflector]], np.ndarray, np.ndarray]:
        """The members by plane; w (planes, planes + 1); and D_dt to the source over the lens's."""
        redshifts = np.unique([self.redshift(member) for member in self.members])
        if len(redshifts) == 1:
            return [list(self.members)], np.array([[0.0, 1.0]]), np.ones(1)
        planes = [[d for d in self.members if self.redshift(d) == z] for z in redshifts]
        ends = np.r_[redshifts, self.z_source]
        distance = np.full((len(planes), len(ends)), np.inf)
        i, j = np.triu_indices(len(ends), 1)
        distance[i, j] = time_delay_distance(ends[i], ends[j], omega_m=OMEGA_M)
        main = distance[list(redshifts).index(self.z_lens), -1]
        return planes, distance[:, -1:] / distance, distance[:, -1] / main

    def _last_weights(self, rows: Mapping[str, slice], models: np.ndarray) -> tuple[list, list]:
        """Each plane's share (m, 1) of its deflection at the target, and its rate with `ratio`."""
        scales = self._planes[2].tolist()
        if self.target == HOST:
            return [1.0] * len(scales), []
        excess = models[:, rows[source_block(self.target)].stop - 1, None] - 1
        shares = [np.maximum(1 + excess * scale, 0) for scale in scales]
        pairs = zip(shares, scales, strict=True)
        return shares, [np.sign(share) * scale for share, scale in pairs]

    def _follow(
        self,
        rows: Mapping[str, slice],
        models: np.ndarray,
        z: np.ndarray,
        seeds: Derivatives | None,
        centres: dict[Deflector, tuple[np.ndarray, Derivatives]] | None,
    ) -> tuple[list[np.ndarray], Derivatives, list[Any], dict]:
        """The rays' positions in every plane, the last one's derivatives, and the potentials.

        Without `centres`, the columns of z are the members' own centres as they are seen. They are
        followed to the last lens plane, and the fourth result gives each in its own plane.
        """
        planes, weights, _ = self._planes
        places, potentials, found = [], [], dict(centres or {})
        bends: list[tuple[Any, Derivatives]] = []
        for j in range(len(planes) + 1):
            place, moves = z, dict(seeds or {})
            shares, rates = weights[:, j].tolist(), list[Any]()
            if j == len(planes):
                shares, rates = self._last_weights(rows, models)
            if rates and seeds is not None:
                by_ratio = (-rate * alpha for rate, (alpha, _) in zip(rates, bends, strict=True))
                moves[rows[source_block(self.target)].stop - 1] = sum(by_ratio)
            for weight, (alpha, changes) in zip(shares, bends, strict=False):
                place = place - weight * alpha
                for row, change in changes.items():
                    moves[row] = moves.get(row, 0) - weight * change
            places.append(place)
            for member in planes[j] if centres is None else ():
                k = self.members.index(member)
                shifts = {row: move[:, k, None] for row, move in moves.items()}
                found[member] = place[:, k, None], {r: s for r, s in shifts.items() if s.any()}
            if j == len(planes) - (centres is None):
                break
            alpha, potential, changes, total_kappa, total_shear = 0, 0, {}, 0, 0
            for member in planes[j]:
                centre, shifts = found[member]
                offset = place - centre + _OFF_CENTRE
                kappa = shear = 0
                for part in member.parts:
                    values = models[:, rows[part.block]]
                    if seeds is None:
                        alpha = alpha + part.deflection(offset, values)
                        continue
                    fields = part.fields(offset, values)
                    alpha, potential = alpha + fields.deflection, potential + fields.potential
                    kappa, shear = kappa + fields.kappa, shear + fields.shear
                    changes.update(enumerate(fields.derivatives, rows[part.block].start))
                total_kappa, total_shear = total_kappa + kappa, total_shear + shear
                for row, move in shifts.items():
                    changes[row] = changes.get(row, 0) - kappa * move - shear * move.conjugate()
            for row, move in moves.items():
                change = total_kappa * move + total_shear * move.conjugate()
                changes[row] = changes.get(row, 0) + change
            bends.append((alpha, changes))
            potentials.append(potential)
        return places, moves, potentials, found

    def _centres(
        self, rows: Mapping[str, slice], models: np.ndarray, vary: bool
    ) -> dict[Deflector, tuple[np.ndarray, Derivatives]]:
        """Each member's centre (m, 1) in its own plane, and with `vary` its derivatives."""
        xs = np.array([rows[member.centre].start for member in self.members])
        seen = models[:, xs].astype(float) + 1j * models[:, xs + 1]
        seeds = {
            x + axis: unit * (xs == x)[None]
            for x in xs.tolist()
            for axis, unit in enumerate((1 + 0j, 1j))
        }
        found = self._follow(rows, models.astype(float), seen, seeds if vary else None, None)[3]
        kind = np.result_type(models.dtype, np.complex64)
        return {
            member: (centre.astype(kind), {row: move.astype(kind) for row, move in moves.items()})
            for member, (centre, moves) in found.items()
        }

    def pull_back(
        self, parameters: Parameters, z: np.ndarray, gradient: np.ndarray
    ) -> tuple[Derivatives, np.ndarray]:
        """The derivatives of a quantity that depends on where each of the rays z (n,) lands.

        `gradient` (n,) is its derivative with the ray's offset from the source, as d/dx + i d/dy.
        Returns its derivatives (n,) by the parameter's row, and its gradient (n,) with z. The chain
        rule runs from the source to the observer, so each parameter costs one product.
        """
        rows, (planes, weights, _) = parameters.rows, self._planes
        models = parameters.values[None].astype(z.real.dtype)
        centres = self._centres(rows, models, True)
        places = self._follow(rows, models, z[None], None, centres)[0] if planes[1:] else [z[None]]
        gradients, own = dict[int, np.ndarray](), dict[int, Any]()
        (shares, rates), source = self._last_weights(rows, models), rows[source_block(self.target)]
        by_centre, shifts = list[np.ndarray](), list[Derivatives]()
        for j in reversed(range(len(planes))):
            by_alpha: Any = -sum(float(weights[j, k]) * each for k, each in gradients.items())
            by_alpha = by_alpha - float(np.squeeze(shares[j])) * gradient
            gradients[j], back = np.zeros_like(gradient), by_alpha.conj()
            for member in planes[j]:
                (centre, moves), kappa, shear = centres[member], 0, 0
                for part in member.parts:
                    fields = part.fields(
                        places[j] - centre + _OFF_CENTRE, models[:, rows[part.block]]
                    )
                    kappa, shear = kappa + fields.kappa, shear + fields.shear
                    for row, change in enumerate(fields.derivatives, rows[part.block].start):
                        own[row] = (back * change[0]).real
                    if rates:
                        along = (gradient.conj() * fields.deflection[0]).real
                        own[source.stop - 1] = own.get(source.stop - 1, 0) - rates[j][0] * along
                softening = _STEEPEST / np.maximum(np.abs(kappa), _STEEPEST)
                by_place = ((kappa * by_alpha + shear * back) * softening)[0]
                gradients[j] += by_place
                by_centre += [by_place.real, by_place.imag]
                shifts.append(moves)
        for x in (rows[CENTRE].start, source.start):
            own[x], own[x + 1] = -gradient.real, -gradient.imag
        moved = sorted({row for moves in shifts for row in moves})
        table = np.array(
            [[np.sum(moves.get(row, 0)) for moves in shifts] for row in moved], z.dtype
        )
        for row, change in zip(moved, table.view(z.real.dtype) @ np.array(by_centre), strict=True):
            own[row] = own.get(row, 0) - change
        return own, np.sum([gradient, *gradients.values()], 0)

    def trace(
        self,
        parameters: Parameters,
        z: np.ndarray,
        seeds: Derivatives | None = None,
        models: np.ndarray | None = None,
    ) -> Rays:
        """Follow rays seen at z (m, n), for `models` (m, parameters) or the parameters' own values.

        Derivatives and arrival times are computed if `seeds` is given, which holds any derivatives
        of z itself. The calculation has the precision of z. Arrival times hold for the host alone.
        """
        rows, (_, weights, scale) = parameters.rows, self._planes
        models = (parameters.values[None] if models is None else models).astype(z.real.dtype)
        centres = self._centres(rows, models, seeds is not None)
        places, moves, potentials, _ = self._follow(rows, models, z, seeds, centres)
        source: Any = 0
        for x in (rows[CENTRE].start, rows[source_block(self.target)].start):
            source = source + models[:, x, None] + 1j * models[:, x + 1, None]
            moves[x], moves[x + 1] = moves.get(x, 0) - 1, moves.get(x + 1, 0) - 1j
        miss, fermat = places[-1] - source, 0
        if seeds is not None and z.dtype == np.complex128:
            places[-1] = source
            for j, potential in enumerate(potentials):
                path = np.abs(places[j + 1] - places[j]) ** 2 / (2 * weights[j, j + 1])
                fermat = fermat + scale[j] * (path - potential)
        return Rays(miss, moves, fermat)

    def near_images(
        self, parameters: Parameters, z: np.ndarray, models: np.ndarray | None = None
    ) -> Rays:
        """`trace`, with the derivatives that `newton_step` needs."""
        return self.trace(parameters, z, {ALONG_X: 1, ALONG_Y: 1j}, models)

    def images(
        self, parameters: Parameters, start: np.ndarray, models: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and Fermat potentials (m, k) of the images near `start` (k,); NaN if lost."""
        z = np.tile(start, (1 if models is None else len(models), 1))
        for _ in range(12):
            rays = self.near_images(parameters, z, models)
            step = newton_step(rays.miss, rays.derivatives)
            z = z + step * np.minimum(1, 0.1 / (np.abs(step) + 1e-30))
            if np.mean(np.abs(step) > 1e-5) < 0.002:
                break
        apart = np.abs(z[:, :, None] - z[:, None]) + np.eye(len(start))
        found = (np.abs(step) < 1e-3).all(1) & (apart > 1e-3).all((1, 2))
        return np.where(found[:, None], z, np.nan), np.where(found[:, None], rays.fermat, np.nan)

    def lenstronomy(self, parameters: Parameters, origin: complex = 0j) -> dict[str, Any]:
        """The model as lenstronomy's arguments, with every position moved by `origin`."""
        planes, entries = self._planes[0], []
        centres = self._centres(parameters.rows, parameters.values[None], False)
        for member in self.members:
            centre = centres[member][0]
            for part in member.parts:
                own = part.lenstronomy_list(parameters[part.block], centre.item() + origin)
                entries += [(*each, self.redshift(member)) for each in own]
        names, kwargs, redshifts = map(list, zip(*entries, strict=True))
        source = parameters.point(CENTRE) + parameters.point(SOURCE) + origin
        model: dict[str, Any] = {"lens_model_list": names, "kwargs_lens": kwargs}
        model |= {"source_x": source.real, "source_y": source.imag}
        if len(planes) > 1:
            model |= {"multi_plane": True, "lens_redshift_list": redshifts}
            model |= {"z_lens": self.z_lens, "z_source": self.z_source}
        for name in self.sources:
            place = parameters.point(CENTRE) + parameters.point(source_block(name)) + origin
            ratio = parameters.get(source_block(name), "ratio")
            own_keys = {"source_x": place.real, "source_y": place.imag, "ratio": ratio}
            model.setdefault("sources", {})[name] = own_keys | {"z": self.redshift_at(ratio)}
        return model
