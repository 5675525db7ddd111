"""The pixel fit: starting points, optimiser, evidence, posterior and checks."""
