"""Samples of a solved model and of its alternatives, and the checks of the result."""
