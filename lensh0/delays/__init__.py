"""Time delays from the light curves of a lens's images."""
