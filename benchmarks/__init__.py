"""Timings beside other codes, and runs that are too long for a test."""
