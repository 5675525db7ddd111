"""One lens by the fit or a network; many lenses; the workers and the cache."""
