"""The quick least-squares fit whose results are the default network's inputs."""
