"""The error that ends the analysis of one lens, and leaves the other lenses alone."""


class LensFailure(RuntimeError):
    """No result can be given for a lens. The message says why."""
