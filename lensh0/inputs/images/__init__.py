"""FITS files, and their flux, noise, masks, PSFs and place on the sky."""
