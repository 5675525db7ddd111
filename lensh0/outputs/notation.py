"""The figures' colours, and how they label parameters."""

BLUE = "#0072b2"  # of posteriors and measurements
CURVES = "#56d4f4"  # critical curves and caustics
COMPANIONS = "#2ee6a8"
STARS = "#9fd3f5"
LIGHT_COLOURS = "magma"
RESIDUAL_COLOURS = "RdBu_r"
RESIDUAL_RANGE = 5.0  # σ at the ends of those colours

_LABELS = {
    "theta_E": r"$\theta_\mathrm{E}$ (″)",
    "gamma": r"$\gamma$",
    "e1": "$e_1$",
    "e2": "$e_2$",
    "q": "$q$",
    "phi": r"$\phi$ (°)",
    "gamma1": r"$\gamma_1$",
    "gamma2": r"$\gamma_2$",
    "shear": r"$\gamma_\mathrm{ext}$",
    "shear_phi": r"$\phi_\mathrm{ext}$ (°)",
    "ddt": r"$D_{\Delta t}$ (Mpc)",
    "ddt_ratio": r"$D_{\Delta t}$ / median",
    **{f"fermat_{label}": rf"$\Delta\phi_\mathrm{{{label}}}$ (arcsec²)" for label in "BCD"},
    **{f"mu_{label}": rf"$\mu_\mathrm{{{label}}}$" for label in "ABCD"},
    "h0": "$H_0$",
    "omega_m": r"$\Omega_m$",
    "omega_k": r"$\Omega_k$",
    "w": "$w$",
    "gamma_mean": r"mean $\gamma$",
    "gamma_scatter": r"scatter of $\gamma$",
    "kappa_ext": r"mean $\kappa_\mathrm{ext}$",
    "distance_scatter": "scatter of\n" r"$D_{\Delta t}$",
    "mass_sheet": r"mean $\lambda$",
    "mass_sheet_scatter": r"scatter of $\lambda$",
    "mass_sheet_slope": r"slope of $\lambda$",
    "shape_slope": "slope with\naxis ratio",
    "anisotropy": r"$\beta$",
    "anisotropy_radius": r"$r_\mathrm{ani} / r_\mathrm{eff}$",
    "anisotropy_scatter": "scatter of\nanisotropy",
}


def axis_label(name: str) -> str:
    """A parameter's symbol and unit for matplotlib. Any other name is shown as plain text."""
    text = str(name).replace("dispersion_error_", "added error,\n")
    return _LABELS.get(name, text.replace("$", r"\$"))
