"""One lens's pixels and measurements, read from its files into the project's units."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from helpers.files import InputError
from lensh0.inputs.curve_labels import curve_labels
from lensh0.inputs.entry import MAX_MODEL_BYTES, Companion, Entry
from lensh0.inputs.images import masks
from lensh0.inputs.images.background import sky_level
from lensh0.inputs.images.fitsfiles import Plane, open_planes
from lensh0.inputs.images.flux import Flux, read_flux, unread_zero_point
from lensh0.inputs.images.frames import FileFrame
from lensh0.inputs.images.kernels import read_kernel
from lensh0.inputs.images.noise import read_noise
from lensh0.inputs.images.peaks import Quasars
from lensh0.inputs.images.placement import Placement, place
from lensh0.inputs.images.regions import region_mask, region_text
from lensh0.inputs.images.sky import relative_turn, same_field, turn_in_words
from lensh0.inputs.images.source import NOISE_ROLES
from lensh0.inputs.kinematics import Dispersions
from lensh0.inputs.tables.convergence import Convergence
from lensh0.inputs.tables.rows import redshifts_in_words
from lensh0.inputs.tables.text import check_file

_SPACE_SEEING = 0.3  # arcsec FWHM


@dataclass(frozen=True, eq=False)
class Observation:
    """A lens as observed. x runs along columns and y along rows.

    Attributes:
        image: (ny, nx), e-/s at zero point 25.9463.
        noise: (ny, nx), 1σ in the same unit; infinite at masked pixels.
        psf: odd, square, centred and of unit sum, at `pixel_scale`; None if not given.
        pixel_scale: arcsec.
        positions: (n, 2) quasar (x, y), arcsec from the array's centre; n is 2 or 4, or 0
            where the catalogue gives none.
        delays: (n - 1,) arrival times after image A, days; NaN where unmeasured.
        delay_covariance: (n - 1, n - 1), days². An unmeasured delay has a row of the identity.
        origin: (2,) this array's centre, arcsec from the centre of the array in the file.
        bands: further images of the lens, each in its own frame, with the quasars in the same
            order. Their redshifts and delays are NaN.
        companions: the galaxies and groups that the catalogue lists.
        source: "quasar", or "supernova", which need not lie at the centre of its host.
        handedness: sign of the determinant of the WCS matrix; 0 if unknown. Two frames of
            opposite sign are mirror images.
        kappa: the distribution of kappa_ext, if it came as samples.
        dispersions, r_eff: the lens galaxy's; its half-light radius and the error are in arcsec.
        assumed: what was read and assumed, by topic, for the user.
        doubts: reasons that the files give not to trust a result.
        model_path: the lens's model file, if the catalogue names one.
        frame: the WCS and the flux unit of the image's file; None if there is no file.
        redshift_errors: the 1σ uncertainties of z_lens and z_source.
        light_curves: the file to measure the delays from, which are NaN until then.
        curve_labels: that file's label for each quasar image, or "" if it has none.
        kappa_assumed: whether kappa_ext is that of published lenses, for lack of its own.

    The delays may all be NaN, and then so may the redshifts.
    """

    name: str
    z_lens: float
    z_source: float
    image: np.ndarray
    noise: np.ndarray
    psf: np.ndarray | None
    pixel_scale: float
    positions: np.ndarray
    delays: np.ndarray
    delay_covariance: np.ndarray
    kappa_ext: float = Entry.kappa_ext
    kappa_ext_err: float = Entry.kappa_ext_err
    origin: np.ndarray = field(default_factory=lambda: np.zeros(2))
    bands: tuple["Observation", ...] = ()
    companions: tuple[Companion, ...] = ()
    source: str = "quasar"
    handedness: int = 0
    assumed: dict[str, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    kappa: Convergence | None = None
    dispersions: Dispersions | None = None
    r_eff: tuple[float, float] | None = None
    model_path: Path | None = None
    frame: FileFrame | None = None
    redshift_errors: tuple[float, float] = (0.0, 0.0)
    light_curves: Path | None = None
    curve_labels: tuple[str, ...] = ()
    kappa_assumed: bool = False

    def __repr__(self) -> str:
        rows, columns = self.image.shape
        parts = [repr(self.name), f"{columns} × {rows} pixels of {self.pixel_scale:.3g}″"]
        counts = {
            "quasar image": len(self.positions),
            "delay": np.isfinite(self.delays).sum(),
            "further band": len(self.bands),
            "listed companion": len(self.companions),
        }
        parts += [f"{n} {noun}s" if n > 1 else f"1 {noun}" for noun, n in counts.items() if n]
        return f"<Observation {', '.join(parts)}>"

    @property
    def has_delays(self) -> bool:
        """Whether any time delay is measured."""
        return bool(np.isfinite(self.delays).any())


def load(entry: Entry) -> Observation:
    """Read an entry's files and its bands', at their own pixel scales. Masked pixels are 0.

    Of a mosaic only the 30" around the lens is read, and `origin` says where that lies.
    """
    try:
        if entry.error:
            raise InputError(entry.error)
        if entry.model:
            _check_model_file(entry.model)
        sources = dict(entry.sources)
        regions = region_text(sources["mask"]) if "mask" in sources else None
        if regions is not None:
            del sources["mask"]
        with open_planes(sources) as planes:
            lens = _load(entry, planes, regions)
        bands = tuple(replace(_load_band(band), source=entry.source) for band in entry.bands)
    except InputError as error:
        raise InputError(f"{entry.where}: {_for_user(str(error), entry)}") from error
    assumed = dict(lens.assumed)
    doubts = list(lens.doubts)
    for band in bands:
        assumed |= {f"{band.name}: {topic}": text for topic, text in band.assumed.items()}
        doubts += [f"in the band {band.name!r}, {doubt}" for doubt in band.doubts]
    doubts = [_for_user(doubt, entry) for doubt in doubts]
    return replace(lens, bands=bands, assumed=assumed, doubts=tuple(doubts))


def _for_user(message: str, entry: Entry) -> str:
    """For one image with no catalogue, its advice names the command's options and not columns."""
    if not entry.lone:
        return message
    cause, give, advice = message.partition("; give ")
    advice = re.sub("noise, variance or weight|a noise( or weight)? map", "--noise", advice)
    advice = re.sub("^one$", "--psf", advice)
    for column in ("exposure_time", "pixel_scale", "zero_point"):
        advice = re.sub(rf"\b{column}\b", "--" + column.replace("_", "-"), advice)
    return cause + give + advice


def _check_model_file(path: Path) -> None:
    try:
        check_file(path, MAX_MODEL_BYTES)
    except InputError as error:
        raise InputError(f"its model file cannot be read: {error}") from error


def _load_band(entry: Entry) -> Observation:
    try:
        return load(entry)
    except InputError as error:
        raise InputError(f"its band {entry.name!r} cannot be used: {error}") from error


class _Pixels(NamedTuple):
    """An image and its 1σ noise, (ny, nx) in e-/s, with what was done to read them."""

    image: np.ndarray
    noise: np.ndarray
    sky: float  # subtracted, in the file's unit
    assumed: dict[str, str]
    doubt: str


def _load(entry: Entry, planes: dict[str, Plane], regions: str | None) -> Observation:
    """One band. `regions` is the text of the row's mask, if that holds DS9 regions."""
    science = planes["image"]
    maps = _maps(planes)
    at = place(entry, science)
    flux = read_flux(science, entry, at.pixel_scale)
    pixels = _read_pixels(entry, flux, maps, regions, at)
    assumed = at.assumed | pixels.assumed
    doubts = [pixels.doubt]

    psf = None
    if "psf" in maps:
        lens_pixel = (at.origin + at.middle) / at.pixel_scale + science.centre
        quasars = Quasars(pixels.image, pixels.noise, at.positions, at.pixel_scale)
        psf, psf_assumed = read_kernel(maps["psf"], entry, science, lens_pixel, quasars)
        assumed |= psf_assumed
    else:
        assumed["PSF"] = "none given"
        seeing = science.numbers("SEEING").get("SEEING", 0)
        if seeing > _SPACE_SEEING:
            doubts.append(
                f'the header gives a seeing of {seeing:g}", but there is no psf; give one'
            )

    labels: tuple[str, ...] = ()
    if entry.light_curves:
        labels, assumed["light curves"] = curve_labels(entry.light_curves, entry.curve_labels)
    n_delays = len(entry.delays)
    return Observation(
        name=entry.name,
        z_lens=entry.z_lens,
        z_source=entry.z_source,
        redshift_errors=entry.redshift_errors,
        image=pixels.image,
        noise=pixels.noise,
        psf=psf,
        pixel_scale=at.pixel_scale,
        positions=at.positions,
        origin=at.origin,
        companions=at.companions,
        handedness=at.handedness,
        delays=np.array(entry.delays),
        delay_covariance=np.reshape(entry.delay_covariance, (n_delays, n_delays)),
        light_curves=entry.light_curves,
        curve_labels=labels,
        kappa_ext=entry.kappa_ext,
        kappa_ext_err=entry.kappa_ext_err,
        kappa=entry.kappa,
        kappa_assumed=entry.kappa_assumed,
        source=entry.source,
        dispersions=entry.dispersions,
        r_eff=entry.r_eff,
        model_path=entry.model,
        frame=FileFrame(
            wcs=at.wcs,
            columns=science.shape[1],
            rows=science.shape[0],
            pixel_scale=float(at.pixel_scale),
            unit=str(science.card("BUNIT") or "").strip(),
            flux_factor=float(flux.factor),
            per_area=flux.per_area,
            sky=pixels.sky,
        ),
        assumed=assumed | _assumed_of_row(entry),
        doubts=tuple(filter(None, doubts)),
    )


def _maps(planes: dict[str, Plane]) -> dict[str, Plane]:
    """The noise, mask and PSF by role: those that the row names, or else the image file's own."""
    maps = dict(planes)
    science = maps.pop("image")
    if science.role not in ("", "image"):
        raise InputError(f"{science.source}: {science.label} is named as a {science.role}")
    for roles in (NOISE_ROLES, ("mask",), ("psf",)):
        if maps.keys().isdisjoint(roles) and (sibling := science.sibling(*roles)):
            maps[sibling.role] = sibling
    for role, plane in maps.items():
        _check_map(plane, role, science)
    return maps


def _read_pixels(
    entry: Entry, flux: Flux, maps: dict[str, Plane], regions: str | None, at: Placement
) -> _Pixels:
    """Mask the bad pixels, subtract the sky, find the noise, and convert to the project's unit."""
    science = flux.plane
    image = science.read(at.window)
    assumed = {"flux": flux.description}
    if remark := unread_zero_point(flux):
        assumed["zero point"] = remark

    good, causes = _good_pixels(entry, science, maps.get("mask"), regions, image, at)
    padding = masks.padding(image) & good
    if padding.any():
        causes.insert(0, f"{padding.sum()} of padding")
    assumed["mask"] = ", ".join(causes) or "none"
    if padding.any():
        value = np.median(image[padding])
        assumed["padding"] = f"{padding.sum()} pixels of one value ({value:g}) are no data: masked"
        good &= ~padding

    if entry.sky_level is None:
        sky, origin = sky_level(image, good, at.places(), at.reach)
    else:
        sky, origin = entry.sky_level, "as sky_level gives"
    if sky:
        image = image - sky
        assumed["sky"] = f"{sky:.3g} subtracted, {origin}"

    column = next((role for role in NOISE_ROLES if role in maps), "")
    noise = read_noise(flux, column, maps.get(column), at.window, np.where(good, image, 0), good)
    assumed["noise"] = noise.description
    good &= np.isfinite(noise.sigma)
    if not good.any():
        raise InputError(f"{science.source}: every pixel is NaN, masked or without a valid error")
    image = np.where(good, flux.factor * image, 0.0)
    sigma = np.where(good, flux.factor * noise.sigma, np.inf)
    return _Pixels(image, sigma, sky, assumed, noise.doubt)


def _assumed_of_row(entry: Entry) -> dict[str, str]:
    """What is taken from the catalogue beside the pixels, by topic, for the user."""
    assumed = {}
    if entry.light_curves or np.isfinite(entry.delays).any():
        assumed["κ_ext"] = f"{entry.kappa_ext:.3g} ± {entry.kappa_ext_err:.3g}"
        if entry.kappa:
            assumed["κ_ext"] += ", from samples"
        elif entry.kappa_assumed:
            assumed["κ_ext"] += ", as published time-delay lenses have, since the row gives none"
    if any(entry.redshift_errors):
        assumed["redshifts"] = redshifts_in_words(
            entry.z_lens, entry.z_source, entry.redshift_errors
        )
    if entry.uneven:
        assumed["uneven errors"] = entry.uneven
    if entry.dispersions:
        assumed["dispersions"] = entry.dispersions.description
    if entry.model:
        assumed["model file"] = entry.model.name
    if entry.companions:
        assumed["companions"] = ", ".join(companion.label for companion in entry.companions)
    return assumed


def _check_map(plane: Plane, role: str, science: Plane) -> None:
    if plane.index == science.index and plane.source.same_file(science.source):
        raise InputError(f"{plane.source}: the {role} is the image itself; name its extension")
    if role != "psf" and plane.shape != science.shape:
        raise InputError(
            f"{plane.source}: the {role} has {plane.shape[1]} x {plane.shape[0]} pixels, the "
            f"image {science.shape[1]} x {science.shape[0]}"
        )
    turn = None if role == "psf" else relative_turn(plane, science, science.centre)
    if turn is not None and same_field(plane, science):
        raise InputError(
            f"{plane.source}: the {role}'s WCS is {turn_in_words(turn)} from the image's; resample "
            "it to the image's pixels, or remove a WCS that is wrong"
        )
    equivalent = NOISE_ROLES if role in NOISE_ROLES else (role,)
    if plane.role not in ("", "image", *equivalent):
        raise InputError(f"{plane.source}: {plane.label} is named as a {plane.role}, not a {role}")


def _good_pixels(
    entry: Entry,
    science: Plane,
    mask: Plane | None,
    regions: str | None,
    image: np.ndarray,
    at: Placement,
) -> tuple[np.ndarray, list[str]]:
    """The pixels, (ny, nx), that are finite, unsaturated and not masked; and why others are not."""
    good = np.isfinite(image)
    causes = []
    if not good.all():
        causes.append(f"{np.count_nonzero(~good)} not finite")
    saturated = masks.saturated(science, image) & good
    if saturated.any():
        causes.append(f"{np.count_nonzero(saturated)} saturated")
        good &= ~saturated
    if mask is not None:
        flagged, rule = masks.masked(mask, at.window, entry.mask_bits)
        advice = (
            "A mask is 0 at good pixels; if it is a bit mask, give the sum of its bad bits as "
            "mask_bits"
        )
        _check_lens_is_unmasked(flagged, at, str(mask.source), advice)
        causes.append(f"{np.count_nonzero(flagged)} in {rule}")
        good &= ~flagged
    if regions is not None:
        path = dict(entry.sources)["mask"].path
        flagged = region_mask(regions, path, science, at.window)
        _check_lens_is_unmasked(flagged, at, str(path), "Draw what is to be ignored")
        causes.append(f"{np.count_nonzero(flagged)} in the regions of {path.name}")
        good &= ~flagged
    return good, causes


def _check_lens_is_unmasked(flagged: np.ndarray, at: Placement, source: str, advice: str) -> None:
    inner = flagged[np.abs(at.places()) <= max(at.reach, at.pixel_scale)]
    if inner.mean() > 0.7:
        share = "every pixel" if inner.all() else f"{inner.mean():.0%} of the pixels"
        raise InputError(f"{source}: it masks {share} between the quasars. {advice}")
