"""The quick least-squares fit whose results are the survey network's inputs."""
