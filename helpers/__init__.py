"""lensh0: the Hubble constant from lensed quasars, after Park et al. (2021).

Units are arcsec, days, Mpc and e-/s. x runs along columns and y along rows, from the centre of
the array. The supported names are those in docs/api.md; everything else may change.
"""

__version__ = "0.1.0"
