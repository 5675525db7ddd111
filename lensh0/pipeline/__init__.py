"""Whole runs from files to files: what the command line and the notebooks call."""
