"""The result for one lens, and its file in the cache."""

import textwrap
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from helpers.h0.likelihood import DdtLikelihood
from helpers.lensing.model import GAMMA, PARAMETERS, THETA_E
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.predicted_dispersions import Kinematics
from lensh0.cosmology.redshifts import marginal_constraints, marginal_distance
from lensh0.inputs.images.frames import FileFrame
from lensh0.inputs.tables.convergence import Convergence
from lensh0.run.store import Format

HALF_LARGEST = 6e4  # that a 16-bit float holds
Status = Literal["ok", "flagged", "failed", "modelled", "band"]
# Topics of `Outcome.assumed` that a run prints: the data were changed, or partly left out.
_REMARKED = (
    "sky",
    "padding",
    "PSF orientation",
    "PSF sampling",
    "zero point",
    "uneven errors",
    "chain",
    "delays left out",
)


def in_half_precision(image: np.ndarray) -> np.ndarray:
    """An image for drawing, clipped to what a 16-bit float holds."""
    return image.clip(-HALF_LARGEST, HALF_LARGEST).astype(np.float16)


@dataclass(frozen=True, eq=False)
class Panel:
    """What the report draws of one band of one lens.

    Attributes:
        image, model: (ny, nx), in one flux unit, with pixels `pixel_scale` arcsec wide.
        residual: (ny, nx), in σ, with NaN where masked.
        positions, companions, stars: (n, 2) each, arcsec from the centre of `image`.
        title: the band's name.
        host: the host galaxy in the source plane, with pixels `host_scale` arcsec wide.
        psf: the PSF that the model used.

    Those arrays are scaled and rounded for drawing. The pixel fit also fills these:
        maps: images in single precision, by name. "model", "residual" (the data minus the model)
            and "ring" (the data minus all but the lensed host) are (ny, nx) in e-/s, and the last
            two are NaN where the data are masked. "mask" is true at every pixel that the fit left
            out. "host" is in e-/s/arcsec², and "psf" is the share of the flux in each pixel.
        band: the name of the band's row in the catalogue.
        labels: the names of `companions`, and then those of `stars`.
        critical_curves: (n, 2), arcsec from the centre of `image`. A row of NaN ends each curve.
        caustics: (n, 2), likewise, in arcsec from the centre of `host`, where the point source is.
        frame, origin: the image's file, and the centre of `image` in arcsec from that of the file.
        host_frame, host_origin: the same for `host`, which lies in the frame of the first band.
    """

    image: np.ndarray
    residual: np.ndarray | None
    positions: np.ndarray
    pixel_scale: float
    title: str = ""
    model: np.ndarray | None = None
    host: np.ndarray | None = None
    psf: np.ndarray | None = None
    host_scale: float = 0.0
    companions: np.ndarray | None = None
    stars: np.ndarray | None = None
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    band: str = ""
    labels: tuple[str, ...] = ()
    critical_curves: np.ndarray | None = None
    caustics: np.ndarray | None = None
    frame: FileFrame | None = None
    origin: tuple[float, float] = (0.0, 0.0)
    host_frame: FileFrame | None = None
    host_origin: tuple[float, float] = (0.0, 0.0)

    def __repr__(self) -> str:
        rows, columns = self.image.shape
        return f"<Panel {self.band!r}, {columns} × {rows} pixels of {self.pixel_scale:.3g}″>"


@dataclass(frozen=True, eq=False)
class Outcome:
    """One lens's result. A failed lens may have only a name and a reason.

    `mean` and `std` (11,) describe the lens model given the pixels alone, ordered as PARAMETERS,
    with the centre in arcsec from the centre of the image in the file.

    A "modelled" lens has a trusted model but no delays, and so no likelihood. A "band" row is a
    further image of another lens, whose outcome holds the result.

    The pixel fit also fills these:
        samples: the columns of samples/NAME.csv in order, each a numeric or unicode array (n,).
            They include `weight`, `family`, `variant` and, with delays, `ddt` in Mpc.
        systematics: one row for each alternative model, with the keys family, variant, weight,
            gamma, gamma_std, ddt and ddt_std (Mpc; NaN without delays). The first row of a family
            is the variant "baseline", and the weights sum to 1 within a family.
        companions: one row for each, with the keys name, x, y, z (NaN if it is the lens's),
            theta_E, theta_E_std and listed. Lengths are in arcsec, in the frame of `mean`.
        model_file: the text of models/NAME.yaml.
        solution: the bytes of models/NAME.npz, as an array of uint8.

    With both families of mass, `constraints` holds each family's likelihood of D_dt.

    `shared_errors` are two further uncertainties that all lenses have in common, so that they do
    not average out: one of kappa_ext, and a fractional one of D_dt.
    """

    name: str
    status: Status
    reason: str = ""
    likelihood: DdtLikelihood | None = None
    mean: np.ndarray | None = None
    std: np.ndarray | None = None
    details: dict[str, float] = field(default_factory=dict)  # further columns of lenses.csv
    panel: Panel | None = None
    export: dict[str, Any] | None = None  # the lenstronomy model of models.json, ready for JSON
    notes: tuple[str, ...] = ()  # remarks that do not put the result in doubt
    more_panels: tuple[Panel, ...] = ()  # of the further bands
    assumed: dict[str, str] = field(default_factory=dict)  # what was read and assumed, by topic
    positions: np.ndarray | None = None  # (n, 2) of the quasars, in the frame of `mean`
    delays: np.ndarray | None = None  # (2, n - 1) measured delays and their errors, days
    constraints: dict[str, Constraints] = field(default_factory=dict)  # by the family of mass
    modelled_sigma_v: np.ndarray | None = None  # (2, k): under the population, and errors; km/s
    method: str = ""  # "bnn" or "fit", whichever gave it; "" for a published lens
    samples: dict[str, np.ndarray] = field(default_factory=dict)
    systematics: tuple[dict[str, Any], ...] = ()
    companions: tuple[dict[str, Any], ...] = ()
    model_file: str = ""
    solution: np.ndarray | None = None
    pixel_scale: float = 0.0  # of its image, in arcsec; 0 for a published lens
    redshifts: tuple[float, ...] = ()  # the catalogue's z_lens and z_source, which may be NaN
    redshift_errors: tuple[float, float] = (0.0, 0.0)  # their 1σ uncertainties
    shared_errors: tuple[float, float] = (0.0, 0.0)
    repeats: str = ""  # the name of an earlier row of the same lens, which is counted in its place
    frame: FileFrame | None = None  # of its image's file, which places `mean` on the sky

    def __repr__(self) -> str:
        parts = [repr(self.name), self.status]
        if self.mean is not None and self.std is not None:
            parts += [
                f"{PARAMETERS[i]} = {self.mean[i]:.3f} ± {self.std[i]:.3f}"
                for i in (THETA_E, GAMMA)
            ]
        if self.likelihood is not None:
            median, low, high = ddt_quantiles(self.likelihood)
            parts.append(f"D_dt = {median:.0f} ± {(high - low) / 2:.0f} Mpc")
        if self.reason:
            parts.append(textwrap.shorten(self.reason, 80, placeholder=" …"))
        return f"<Outcome {', '.join(parts)}>"

    @property
    def panels(self) -> tuple[Panel, ...]:
        """The panel of each band, if the lens has any."""
        return (self.panel, *self.more_panels) if self.panel else ()

    @property
    def remarks(self) -> list[str]:
        """What reading the lens's files did to their data."""
        return [
            f"{topic}: {text}" for topic, text in self.assumed.items() if topic.endswith(_REMARKED)
        ]

    @property
    def used(self) -> bool:
        """Whether the lens enters the joint H0."""
        return self.status == "ok" and not self.repeats

    def under(self, family: str) -> Constraints | None:
        """Its constraints under a family of mass. A lens's only model stands in every family."""
        return self.constraints.get(family) or next(iter(self.constraints.values()), None)

    def at_stated_redshifts(self, omega_m: float) -> "Outcome":
        """What a cosmology is held against: this lens, averaged over its uncertain redshifts."""
        errors = self.redshift_errors
        if not any(errors):
            return self
        likelihood = self.likelihood
        if likelihood:
            likelihood = marginal_distance(likelihood, errors, omega_m)
        constraints = {
            name: marginal_constraints(family, errors, omega_m)
            for name, family in self.constraints.items()
        }
        return replace(
            self, likelihood=likelihood, constraints=constraints, redshift_errors=(0.0, 0.0)
        )

    def doubted(self, *doubts: str) -> "Outcome":
        """This outcome with further reasons not to trust it, which flag a trusted one."""
        if not any(doubts):
            return self
        status: Status = "failed" if self.status == "failed" else "flagged"
        return replace(self, status=status, reason="; ".join(filter(None, (*doubts, self.reason))))

    def noted(self, *notes: str) -> "Outcome":
        """This outcome with further remarks, which do not put it in doubt."""
        return replace(self, notes=(*self.notes, *notes))


_PARTS = (Panel, DdtLikelihood, Constraints, Kinematics, Convergence, FileFrame)
OUTCOME_FILE = Format("lens result", 4, Outcome, _PARTS)
