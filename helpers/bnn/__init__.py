"""The Bayesian neural network: from an image to a posterior over the lens model."""
