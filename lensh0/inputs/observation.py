"""One lens's pixels and measurements, read from its files into the project's units."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from helpers.files import InputError
from lensh0.inputs.entry import MAX_MODEL_BYTES, Companion, Entry
from lensh0.inputs.images import masks
from lensh0.inputs.images.background import sky_level
from lensh0.inputs.images.fitsfiles import NOISE_ROLES, Plane, open_planes
from lensh0.inputs.images.flux import read_flux, unread_zero_point
from lensh0.inputs.images.frames import FileFrame
from lensh0.inputs.images.kernels import read_kernel
from lensh0.inputs.images.noise import read_noise
from lensh0.inputs.images.peaks import Quasars
from lensh0.inputs.images.placement import Placement, place
from lensh0.inputs.images.regions import region_mask, region_text
from lensh0.inputs.images.sky import relative_turn, same_field, turn_in_words
from lensh0.inputs.kinematics import Dispersions
from lensh0.inputs.tables.convergence import Convergence
from lensh0.inputs.tables.curve_labels import curve_labels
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
        parts += [f"{n} {noun}{'s' * int(n > 1)}" for noun, n in counts.items() if n]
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
        if (regions := region_text(sources["mask"]) if "mask" in sources else None) is not None:
            del sources["mask"]
        with open_planes(sources) as planes:
            lens = _load(entry, planes, regions)
        bands = tuple(replace(_load_band(band), source=entry.source) for band in entry.bands)
    except InputError as error:
        raise InputError(f"{entry.where}: {_for_user(str(error), entry)}") from error
    assumed = {f"{b.name}: {topic}": text for b in bands for topic, text in b.assumed.items()}
    doubts = tuple(f"in the band {b.name!r}, {doubt}" for b in bands for doubt in b.doubts)
    doubts = tuple(_for_user(doubt, entry) for doubt in lens.doubts + doubts)
    return replace(lens, bands=bands, assumed=lens.assumed | assumed, doubts=doubts)


def _for_user(message: str, entry: Entry) -> str:
    """For one image with no catalogue, its advice names the command's options and not columns."""
    cause, give, advice = message.partition("; give ")
    if not entry.lone:
        return message
    advice = re.sub("noise, variance or weight|a noise( or weight)? map", "--noise", advice)
    advice = re.sub("^one$", "--psf", advice)
    columns = r"\b(exposure_time|pixel_scale|zero_point)\b"
    return cause + give + re.sub(columns, lambda x: "--" + x[0].replace("_", "-"), advice)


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


def _load(entry: Entry, planes: dict[str, Plane], regions: str | None) -> Observation:
    science = planes.pop("image")
    if science.role not in ("", "image"):
        raise InputError(f"{science.source}: {science.label} is named as a {science.role}")
    for roles in (NOISE_ROLES, ("mask",), ("psf",)):
        if planes.keys().isdisjoint(roles) and (sibling := science.sibling(*roles)):
            planes[sibling.role] = sibling
    for role, plane in planes.items():
        _check_map(plane, role, science)
    at = place(entry, science)
    flux, image = read_flux(science, entry, at.pixel_scale), science.read(at.window)
    assumed = at.assumed | {"flux": flux.description}

    if remark := unread_zero_point(flux):
        assumed["zero point"] = remark
    good, assumed["mask"] = _good_pixels(entry, science, planes.get("mask"), regions, image, at)
    if (padding := masks.padding(image) & good).any():
        good, value = good & ~padding, np.median(image[padding])
        assumed["padding"] = f"{padding.sum()} pixels of one value ({value:g}) are no data: masked"
        assumed["mask"] = f"{padding.sum()} of padding, {assumed['mask']}".removesuffix(", none")
    column = next((role for role in NOISE_ROLES if role in planes), "")
    sky, origin = entry.sky_level, "as sky_level gives"
    if sky is None:
        sky, origin = sky_level(image, good, _places(image.shape, at), _reach(at))
    if sky:
        image = image - sky
        assumed["sky"] = f"{sky:.3g} subtracted, {origin}"
    noise = read_noise(flux, column, planes.get(column), at.window, np.where(good, image, 0), good)
    good &= np.isfinite(noise.sigma)
    if not good.any():
        raise InputError(f"{science.source}: every pixel is NaN, masked or without a valid error")
    assumed["noise"], doubts = noise.description, [noise.doubt]
    image = np.where(good, flux.factor * image, 0.0)
    errors = np.where(good, flux.factor * noise.sigma, np.inf)

    psf, assumed["PSF"] = None, "none given"
    if "psf" in planes:
        middle = at.origin + (at.positions.mean(0) if len(at.positions) else 0)
        pixel = middle / at.pixel_scale + (np.array(science.shape[::-1]) - 1) / 2
        quasars = Quasars(image, errors, at.positions, at.pixel_scale)
        psf, chosen = read_kernel(planes["psf"], entry, science, pixel, quasars)
        assumed |= chosen
    elif (seeing := science.numbers("SEEING").get("SEEING", 0)) > _SPACE_SEEING:
        doubts.append(f'the header gives a seeing of {seeing:g}", but there is no psf; give one')
    lens = Observation(
        name=entry.name,
        z_lens=entry.z_lens,
        z_source=entry.z_source,
        image=image,
        noise=errors,
        psf=psf,
        pixel_scale=at.pixel_scale,
        positions=at.positions,
        delays=np.array(entry.delays),
        delay_covariance=np.reshape(entry.delay_covariance, (len(entry.delays),) * 2),
        kappa_ext=entry.kappa_ext,
        kappa_ext_err=entry.kappa_ext_err,
        origin=at.origin,
        companions=at.companions,
        source=entry.source,
        handedness=at.handedness,
        kappa=entry.kappa,
        kappa_assumed=entry.kappa_assumed,
        dispersions=entry.dispersions,
        r_eff=entry.r_eff,
        model_path=entry.model,
        redshift_errors=entry.redshift_errors,
        frame=FileFrame(
            wcs=at.wcs,
            columns=science.shape[1],
            rows=science.shape[0],
            pixel_scale=float(at.pixel_scale),
            unit=str(science.card("BUNIT") or "").strip(),
            flux_factor=float(flux.factor),
            per_area=flux.per_area,
            sky=sky,
        ),
        assumed=assumed,
        doubts=tuple(filter(None, doubts)),
    )
    if entry.light_curves:
        labels, assumed["light curves"] = curve_labels(entry.light_curves, entry.curve_labels)
        lens = replace(lens, light_curves=entry.light_curves, curve_labels=labels)
    if lens.has_delays or lens.light_curves:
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
    if lens.companions:
        assumed["companions"] = ", ".join(each.label for each in lens.companions)
    return lens


def _check_map(plane: Plane, role: str, science: Plane) -> None:
    if plane.index == science.index and plane.source.same_file(science.source):
        raise InputError(f"{plane.source}: the {role} is the image itself; name its extension")
    if role != "psf" and plane.shape != science.shape:
        sizes = ["{1} x {0}".format(*p.shape) for p in (plane, science)]
        raise InputError(f"{plane.source}: the {role} has {sizes[0]} pixels, the image {sizes[1]}")
    middle = (np.array(science.shape[::-1]) - 1) / 2
    turn = None if role == "psf" else relative_turn(plane, science, middle)
    if turn is not None and same_field(plane, science):
        raise InputError(
            f"{plane.source}: the {role}'s WCS is {turn_in_words(turn)} from the image's; resample "
            "it to the image's pixels, or remove a WCS that is wrong"
        )
    suitable = ("", "image", *(NOISE_ROLES if role in NOISE_ROLES else [role]))
    if plane.role not in suitable:
        raise InputError(f"{plane.source}: {plane.label} is named as a {plane.role}, not a {role}")


def _places(shape: tuple[int, ...], at: Placement) -> np.ndarray:
    """Each pixel's x + iy, (ny, nx) in arcsec, from the quasars' mean or else the centre."""
    x, y = at.positions.mean(0) if len(at.positions) else (0, 0)
    rows, columns = ((np.arange(n) - (n - 1) / 2) * at.pixel_scale for n in shape)
    return columns - x + 1j * (rows[:, None] - y)


def _reach(at: Placement) -> float:
    """The outermost quasar's distance from the quasars' mean, in arcsec; 1 if none is given."""
    return np.hypot(*(at.positions - at.positions.mean(0)).T).max() if len(at.positions) else 1


def _good_pixels(
    entry: Entry,
    science: Plane,
    mask: Plane | None,
    regions: str | None,
    image: np.ndarray,
    at: Placement,
) -> tuple[np.ndarray, str]:
    """The pixels, (ny, nx), that are finite, unsaturated and not masked, and a description.

    `regions` is the text of the row's mask, if that holds DS9 regions.
    """
    finite, found = np.isfinite(image), []
    bad = masks.saturated(science, image) & finite
    counts = {"not finite": np.count_nonzero(~finite), "saturated": np.count_nonzero(bad)}
    if mask is not None:
        advice = "A mask is 0 at good pixels; if it is a bit mask, give the sum of its bad bits as"
        flagged, rule = masks.masked(mask, at.window, entry.mask_bits)
        found.append((flagged, rule, str(mask.source), f"{advice} mask_bits"))
    if regions is not None:
        path = dict(entry.sources)["mask"].path
        flagged, advice = (
            region_mask(regions, path, science, at.window),
            "Draw what is to be ignored",
        )
        found.append((flagged, f"the regions of {path.name}", str(path), advice))
    for flagged, rule, source, advice in found:
        bad, counts[f"in {rule}"] = bad | flagged, np.count_nonzero(flagged)
        inner = flagged[np.abs(_places(image.shape, at)) <= max(_reach(at), at.pixel_scale)]
        if inner.mean() > 0.7:
            share = "every pixel" if inner.all() else f"{inner.mean():.0%} of the pixels"
            raise InputError(f"{source}: it masks {share} between the quasars. {advice}")
    listed = [f"{n} {cause}" for cause, n in counts.items() if n or cause.startswith("in ")]
    return finite & ~bad, ", ".join(listed) or "none"
