"""H0 together with the population of lenses."""
