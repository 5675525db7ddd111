"""Rays through all the deflectors, each at its own redshift (Schneider, Ehlers & Falco 1992).

A ray seen at z meets plane j at z - sum of w_ij alpha_i over the planes i before it. Deflections
alpha are those for the lens's source, and w_ij = D_ij D_s / (D_j D_is). A deflector's centre is
given where it is seen on the sky, and is traced to its plane like any other ray.

For a further source, the main lens deflects by `ratio` times as much. In a flat universe any other
plane then deflects by 1 + (ratio - 1) t times as much, where t is its time-delay distance over the
main lens's. The sources themselves have no mass.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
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
# The most convergence that counts in an image's Jacobian, which a sample beside a singular centre
# would otherwise dominate.
_STEEPEST = 30.0

Derivatives = dict[int, Any]  # by the parameter's row


def add_derivatives(total: Derivatives, terms: Iterable[tuple[int, Any]]) -> None:
    """Add pairs of a row and a derivative to `total`."""
    for row, term in terms:
        total[row] = total.get(row, 0) + term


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


class _Planes(NamedTuple):
    """The k lens planes, from the nearest to the furthest."""

    members: list[list[Deflector]]
    weights: np.ndarray  # (k, k + 1) w_ij; the last column is the quasar's plane
    scales: np.ndarray  # (k,) each plane's time-delay distance, over the main lens's


class _Place(NamedTuple):
    """Where rays meet one plane."""

    z: np.ndarray  # (m, n) complex, arcsec
    derivatives: Derivatives


class _Bend(NamedTuple):
    """What one plane does to rays."""

    deflection: Any  # (m, n) complex, arcsec
    derivatives: Derivatives
    potential: Any  # (m, n) arcsec^2; 0 where no derivatives are asked for


@lru_cache(maxsize=32)
def _distance_ratios(
    redshifts: tuple[float, ...], z_lens: float, z_source: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `weights` and `scales` of `_Planes` at these rising redshifts."""
    ends = np.r_[redshifts, z_source]
    distance = np.full((len(redshifts), len(ends)), np.inf)
    i, j = np.triu_indices(len(ends), 1)
    distance[i, j] = time_delay_distance(ends[i], ends[j], omega_m=OMEGA_M)
    main = distance[redshifts.index(z_lens), -1]
    return distance[:, -1:] / distance, distance[:, -1] / main


def _next_place(z: np.ndarray, seeds: Derivatives, shares: list, bends: list[_Bend]) -> _Place:
    """Where rays seen at z meet a plane, after a share of each of the `bends` before it."""
    derivatives = dict(seeds)
    for share, bend in zip(shares, bends, strict=False):
        z = z - share * bend.deflection
        for row, change in bend.derivatives.items():
            derivatives[row] = derivatives.get(row, 0) - share * change
    return _Place(z, derivatives)


def _bend(
    centres: Mapping[Deflector, _Place],
    place: _Place,
    rows: Mapping[str, slice],
    models: np.ndarray,
    vary: bool,
) -> _Bend:
    """By one plane's deflectors at their `centres`. Without `vary`, the deflection alone."""
    deflection = potential = total_kappa = total_shear = 0
    derivatives: Derivatives = {}
    for member, centre in centres.items():
        offset = place.z - centre.z + _OFF_CENTRE
        if not vary:
            for part in member.parts:
                deflection = deflection + part.deflection(offset, models[:, rows[part.block]])
            continue
        kappa = shear = 0
        for part in member.parts:
            fields = part.fields(offset, models[:, rows[part.block]])
            deflection = deflection + fields.deflection
            potential = potential + fields.potential
            kappa, shear = kappa + fields.kappa, shear + fields.shear
            derivatives.update(enumerate(fields.derivatives, rows[part.block].start))
        total_kappa, total_shear = total_kappa + kappa, total_shear + shear
        for row, move in centre.derivatives.items():  # the deflector moves under the rays
            derivatives[row] = derivatives.get(row, 0) - kappa * move - shear * move.conjugate()
    for row, move in place.derivatives.items():  # the rays move over the deflectors
        change = total_kappa * move + total_shear * move.conjugate()
        derivatives[row] = derivatives.get(row, 0) + change
    return _Bend(deflection, derivatives, potential)


def _through_centres(
    centres: Mapping[Deflector, _Place], gradients: Mapping[Deflector, np.ndarray]
) -> Iterable[tuple[int, np.ndarray]]:
    """Each row that moves a centre, and the sum (n,) of the `gradients` (n,) along those moves."""
    moves = [centres[member].derivatives for member in gradients]
    rows = sorted({row for move in moves for row in move})
    by_axis = np.array([axis for by in gradients.values() for axis in (by.real, by.imag)])
    table = np.array([[np.sum(move.get(row, 0)) for move in moves] for row in rows])
    # Viewed as real numbers, the table has a column for each member's x and one for its y.
    table = table.astype(np.result_type(by_axis, np.complex64)).view(by_axis.dtype)
    return zip(rows, table @ by_axis, strict=True)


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
        return self if name == self.target else replace(self, target=name)

    def ratio_at(self, redshift: float) -> float:
        """D_ls / D_s of a source at a redshift, over that of the quasar."""
        further, quasar = time_delay_distance(
            np.full(2, self.z_lens), np.array([redshift, self.z_source]), omega_m=OMEGA_M
        )
        return float(quasar / further)

    def redshift_at(self, ratio: float) -> float | None:
        """The inverse of `ratio_at`; None without redshifts, or if no redshift gives the ratio."""
        if not np.isfinite(self.z_lens + self.z_source):
            return None
        ends = 1.001 * self.z_lens, _FURTHEST
        if not self.ratio_at(ends[0]) < ratio < self.ratio_at(ends[1]):
            return None
        return float(optimize.brentq(lambda z: self.ratio_at(z) - ratio, *ends))

    def rows(self, parameters: Parameters) -> np.ndarray:
        """The rows (m,) of the parameters that move a ray or the quasar's source."""
        blocks = [SOURCE]
        for member in self.members:
            blocks += [member.centre, *(part.block for part in member.parts)]
        return np.r_[tuple(parameters.rows[block] for block in blocks)]

    def member(self, name: str) -> Deflector | None:
        """The member of that name, if there is one."""
        return next((member for member in self.members if member.name == name), None)

    def redshift(self, member: Deflector) -> float:
        """Of a member's plane. Where the lens has no redshifts, all share one plane."""
        if member.redshift and np.isfinite(self.z_lens + self.z_source):
            return member.redshift
        return self.z_lens

    @cached_property
    def _planes(self) -> _Planes:
        redshifts = tuple(np.unique([self.redshift(member) for member in self.members]).tolist())
        if len(redshifts) == 1:
            return _Planes([list(self.members)], np.array([[0.0, 1.0]]), np.ones(1))
        members = [[d for d in self.members if self.redshift(d) == z] for z in redshifts]
        return _Planes(members, *_distance_ratios(redshifts, self.z_lens, self.z_source))

    def _ratio_row(self, rows: Mapping[str, slice]) -> int:
        """That of the target's `ratio`, if it is a further source."""
        return rows[source_block(self.target)].stop - 1

    def _source_rows(self, rows: Mapping[str, slice]) -> tuple[int, int]:
        """Those of the two x whose sum is the target's. Each y is in the next row."""
        return rows[CENTRE].start, rows[source_block(self.target)].start

    def _shares_at_target(self, rows: Mapping[str, slice], models: np.ndarray) -> tuple[list, list]:
        """Each plane's share (m, 1) of its deflection at the target, and its rate with `ratio`.

        The host has no `ratio`, and so no rates.
        """
        scales = self._planes.scales.tolist()
        if self.target == HOST:
            return [1.0] * len(scales), []
        excess = models[:, self._ratio_row(rows), None] - 1
        shares = [np.maximum(1 + excess * scale, 0) for scale in scales]
        rates = [np.sign(share) * scale for share, scale in zip(shares, scales, strict=True)]
        return shares, rates

    def _follow(
        self,
        rows: Mapping[str, slice],
        models: np.ndarray,
        z: np.ndarray,
        seeds: Derivatives | None,
        centres: Mapping[Deflector, _Place],
    ) -> tuple[list[_Place], list[_Bend]]:
        """Where rays seen at z meet each lens plane and then the target's, and how they bend."""
        vary = seeds is not None
        seeds = dict(seeds or {})
        places: list[_Place] = []
        bends: list[_Bend] = []
        for j, members in enumerate(self._planes.members):
            places.append(_next_place(z, seeds, self._planes.weights[:, j].tolist(), bends))
            in_plane = {member: centres[member] for member in members}
            bends.append(_bend(in_plane, places[j], rows, models, vary))
        shares, rates = self._shares_at_target(rows, models)
        if rates and vary:
            by_ratio = (-rate * bend.deflection for rate, bend in zip(rates, bends, strict=True))
            seeds[self._ratio_row(rows)] = sum(by_ratio)
        places.append(_next_place(z, seeds, shares, bends))
        return places, bends

    def _centres(
        self, rows: Mapping[str, slice], models: np.ndarray, vary: bool
    ) -> dict[Deflector, _Place]:
        """Each member's centre (m, 1) in its own plane, and with `vary` its derivatives.

        One ray for each member is followed from where it is seen, in double precision.
        """
        precision = np.result_type(models.dtype, np.complex64)
        models = models.astype(float)
        x_rows = np.array([rows[member.centre].start for member in self.members])
        seen = models[:, x_rows] + 1j * models[:, x_rows + 1]
        seeds: Derivatives = {}
        if vary:
            for row in x_rows.tolist():
                seeds[row] = np.where(x_rows == row, 1 + 0j, 0)[None]
                seeds[row + 1] = 1j * seeds[row]
        centres: dict[Deflector, _Place] = {}
        bends: list[_Bend] = []
        for j, members in enumerate(self._planes.members):
            place = _next_place(seen, seeds, self._planes.weights[:, j].tolist(), bends)
            in_plane = {}
            for member in members:
                k = self.members.index(member)
                moves = {row: move[:, k, None] for row, move in place.derivatives.items()}
                moves = {row: move for row, move in moves.items() if move.any()}
                in_plane[member] = _Place(place.z[:, k, None], moves)
                rounded = {row: move.astype(precision) for row, move in moves.items()}
                centres[member] = _Place(in_plane[member].z.astype(precision), rounded)
            if j + 1 < len(self._planes.members):
                bends.append(_bend(in_plane, place, rows, models, vary))
        return centres

    def pull_back(
        self, parameters: Parameters, z: np.ndarray, gradient: np.ndarray
    ) -> tuple[Derivatives, np.ndarray]:
        """The derivatives of a quantity that depends on where each of the rays z (n,) lands.

        `gradient` (n,) is its derivative with the ray's offset from the source, as d/dx + i d/dy.
        Returns its derivatives (n,) by the parameter's row, and its gradient (n,) with z. The chain
        rule runs from the source to the observer, so each parameter costs one product.
        """
        rows, planes = parameters.rows, self._planes
        models = parameters.values[None].astype(z.real.dtype)
        centres = self._centres(rows, models, vary=True)
        places = [z[None]]
        if len(planes.members) > 1:
            places = [place.z for place in self._follow(rows, models, z[None], None, centres)[0]]
        shares, rates = self._shares_at_target(rows, models)
        derivatives: Derivatives = {}
        by_plane: dict[int, np.ndarray] = {}  # the gradient with the ray's place in each plane
        by_member: dict[Deflector, np.ndarray] = {}  # the part of that which each member causes
        for j in reversed(range(len(planes.members))):
            through_planes = sum(float(planes.weights[j, k]) * by for k, by in by_plane.items())
            by_deflection = -through_planes - float(np.squeeze(shares[j])) * gradient
            conjugate = by_deflection.conj()
            by_plane[j] = np.zeros_like(gradient)
            for member in planes.members[j]:
                offset = places[j] - centres[member].z + _OFF_CENTRE
                kappa = shear = 0
                for part in member.parts:
                    fields = part.fields(offset, models[:, rows[part.block]])
                    kappa, shear = kappa + fields.kappa, shear + fields.shear
                    for row, change in enumerate(fields.derivatives, rows[part.block].start):
                        derivatives[row] = (conjugate * change[0]).real
                    if rates:
                        along = (gradient.conj() * fields.deflection[0]).real
                        row = self._ratio_row(rows)
                        derivatives[row] = derivatives.get(row, 0) - rates[j][0] * along
                softening = _STEEPEST / np.maximum(np.abs(kappa), _STEEPEST)
                by_member[member] = ((kappa * by_deflection + shear * conjugate) * softening)[0]
                by_plane[j] += by_member[member]
        for row in self._source_rows(rows):
            derivatives[row], derivatives[row + 1] = -gradient.real, -gradient.imag
        for row, change in _through_centres(centres, by_member):
            derivatives[row] = derivatives.get(row, 0) - change
        return derivatives, np.sum([gradient, *by_plane.values()], 0)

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
        rows, planes = parameters.rows, self._planes
        if models is None:
            models = parameters.values[None]
        models = models.astype(z.real.dtype)
        centres = self._centres(rows, models, vary=seeds is not None)
        places, bends = self._follow(rows, models, z, seeds, centres)
        landed, derivatives = places[-1]
        source: Any = 0
        for row in self._source_rows(rows):
            source = source + models[:, row, None] + 1j * models[:, row + 1, None]
            add_derivatives(derivatives, [(row, -1), (row + 1, -1j)])
        fermat = 0
        if seeds is not None and z.dtype == np.complex128:
            path = [*(place.z for place in places[:-1]), source]
            for j, bend in enumerate(bends):
                geometric = np.abs(path[j + 1] - path[j]) ** 2 / (2 * planes.weights[j, j + 1])
                fermat = fermat + planes.scales[j] * (geometric - bend.potential)
        return Rays(landed - source, derivatives, fermat)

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
        centres = self._centres(parameters.rows, parameters.values[None], vary=False)
        names, arguments, redshifts = [], [], []
        for member in self.members:
            centre = centres[member].z.item() + origin
            for part in member.parts:
                for name, kwargs in part.lenstronomy_list(parameters[part.block], centre):
                    names.append(name)
                    arguments.append(kwargs)
                    redshifts.append(self.redshift(member))

        def position(name: str) -> dict[str, Any]:
            place = parameters.point(CENTRE) + parameters.point(source_block(name)) + origin
            return {"source_x": place.real, "source_y": place.imag}

        model = {"lens_model_list": names, "kwargs_lens": arguments, **position(HOST)}
        if len(self._planes.members) > 1:
            model |= {"multi_plane": True, "lens_redshift_list": redshifts}
            model |= {"z_lens": self.z_lens, "z_source": self.z_source}
        for name in self.sources:
            ratio = parameters.get(source_block(name), "ratio")
            distance = {"ratio": ratio, "z": self.redshift_at(ratio)}
            model.setdefault("sources", {})[name] = position(name) | distance
        return model
