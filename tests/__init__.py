"""A regular package, or the one named tests that PyCS3 installs would take its place."""
