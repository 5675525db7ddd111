"""How the figures label parameters."""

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
    **{f"fermat_{x}": rf"$\Delta\phi_\mathrm{{{x}}}$ (arcsec²)" for x in "BCD"},
    **{f"mu_{x}": rf"$\mu_\mathrm{{{x}}}$" for x in "ABCD"},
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
