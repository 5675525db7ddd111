"""Runs first in every kernel that `make` starts, and changes no result."""

import gc

gc.set_threshold(100_000)  # or a quarter of the imports' time goes on looking for garbage
