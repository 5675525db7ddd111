"""Before any model: the pixels to fit, the quasars, and a first PSF and mass."""
