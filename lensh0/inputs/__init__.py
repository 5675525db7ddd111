"""Catalogues, FITS files and chains, read into observations."""
