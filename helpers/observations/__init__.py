"""Catalogues and FITS files in, results out."""
