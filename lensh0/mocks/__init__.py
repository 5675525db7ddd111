"""Every simulator beyond the paper's."""
