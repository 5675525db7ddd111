"""Converge a fixed model: its linear terms, its parameters and its hyperparameters."""
