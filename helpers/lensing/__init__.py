"""The power-law ellipsoid with shear: deflection, images, Fermat potentials and distances."""
