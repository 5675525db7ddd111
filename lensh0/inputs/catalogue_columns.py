"""The columns of a catalogue: their names, their units, and the usual mistakes in them."""

from helpers.simulation.prior import LABELS
from lensh0.inputs.kinematics import KINEMATIC_COLUMNS, KINEMATIC_UNITS
from lensh0.inputs.tables import meanings
from lensh0.inputs.tables.columns import Columns
from lensh0.inputs.tables.rows import KAPPA_SPELLINGS, REDSHIFT_ERRORS, REDSHIFT_SPELLINGS

SIGN_CONVENTION = (
    "dt_B is the arrival time at B minus that at A, in days, so it is positive if A leads. "
    "Papers use dt_AB for either sign: check yours, and negate the delays if need be"
)

_COMPANIONS = tuple(f"G{number}" for number in range(1, 10))
_AXES = {"x": "arcsec", "y": "arcsec", "ra": "deg", "dec": "deg"}
DELAY_UNITS = {
    **{f"{kind}_{label}": "d" for kind in ("dt", "dt_err") for label in LABELS[1:]},
    **{f"dt_cov_{pair}": "d2" for pair in ("BC", "BD", "CD")},
}
_LENS_UNITS = {  # of the lens, and so the same in all its bands
    **dict.fromkeys(("z_lens", "z_source", "kappa_ext", "kappa_ext_err"), ""),
    **DELAY_UNITS,
}
_IMAGE_UNITS = {
    **{f"{axis}_{label}": unit for axis, unit in _AXES.items() for label in LABELS},
    **{"pixel_scale": "arcsec", "exposure_time": "s", "zero_point": "mag"},
}
COMPANION_UNITS = {
    f"{kind}_{label}": unit
    for label in _COMPANIONS
    for kind, unit in (_AXES | {"theta_E": "arcsec", "theta_E_err": "arcsec", "z": ""}).items()
}
_OTHER_UNITS = {"ra": "deg", "dec": "deg", "mask_bits": "", "dt_A": "d"}
_OTHER_UNITS |= {"psf_oversampling": "", "sky_level": ""} | dict.fromkeys(REDSHIFT_ERRORS, "")
_CURVE_COLUMNS = ("light_curves", *(f"curve_{label}" for label in LABELS))
SAME_IN_ALL_BANDS = (
    *_LENS_UNITS,
    *COMPANION_UNITS,
    *REDSHIFT_ERRORS,
    *_CURVE_COLUMNS,
    *("source", "kappa_samples", "sigma_v", "kinematics"),
)
_DELAY = r"(?:dt|td|deltat|(?:t|time)?(?:delay|lag)s?)"
COLUMNS = Columns(
    required=("name", "image"),
    optional=("noise", "weight", "psf", "mask", *_LENS_UNITS, *_IMAGE_UNITS),
    exact=(
        *("variance", "exposure_map", "band_of", "source", "kappa_samples", "model", "psf_kind"),
        *(*_OTHER_UNITS, *COMPANION_UNITS, *KINEMATIC_COLUMNS, *_CURVE_COLUMNS),
    ),
    units=_LENS_UNITS | _IMAGE_UNITS | COMPANION_UNITS | _OTHER_UNITS | KINEMATIC_UNITS,
    mistaken={
        "zp|zpt|magzero|magzpt?|abzp": "zero_point",
        "exptime|texp": "exposure_time",
        "exp(osure|time)?map|expo?file": "exposure_map",
        "scale|pixelsize|deltapix": "pixel_scale",
        "err|error|rms|uncertainty|sigma(map|image|file)": "noise",
        "var|vari[ae]nce|varaince": "variance",
        "wht|ivar|invvar|inversevariance|ivm": "weight",
        "kernel": "psf",
        "(psf|kernel)?(over|super|sub)samp(l|ling|led?)?(factor)?|psfsamp": "psf_oversampling",
        "psftype": "psf_kind",
        "modelfile|modelpath|modelyaml|modle|mdoel": "model",
        "dq|bpm|badpix(els?)?(mask)?": "mask",
        "badbits|maskbit": "mask_bits",
        "bandoff?|bandfor|bnadof": "band_of",
        "(source|src)(type|kind)|soruce": "source",
        "zl|zd|zdeflector|lensz|lensredshift": "z_lens",
        "zs|zsrc|zqso|sourcez|sourceredshift": "z_source",
        rf"{_DELAY}a?([bcd])a?(?:days?)?": r"dt_\1",
        _DELAY: "dt_B",
        r"g(\d)(x|y|ra|dec|z|thetae|thetaeerr)": r"\2_G\1",
        r"(?:thetae|rein|einsteinradius)g(\d)(?:err|error|std)": r"theta_E_err_G\1",
        r"thetae(?:error|std|sigma)g(\d)": r"theta_E_err_G\1",
        r"(?:theta|te|rein|einsteinradius)g(\d)": r"theta_E_G\1",
        r"redshiftg(\d)": r"z_G\1",
        **KAPPA_SPELLINGS,
    },
    unrelated=("height",),
    aliases=REDSHIFT_SPELLINGS,
    hints=dict.fromkeys(("dt_B", "dt_C", "dt_D", "dt_err"), SIGN_CONVENTION),
    refused=meanings.CATALOGUE,
    uneven_errors=True,
)
