"""What a lens is made of: parameters, mass, light, PSF and bands."""
