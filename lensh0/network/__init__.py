"""The network for real telescopes: what it sees of a lens, its training, and its checks."""
