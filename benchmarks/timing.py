"""The one stopwatch."""

from statistics import median
from timeit import repeat


def seconds(work, repeats=7):
    """The median time of `work()`, after one call that compiles and warms up."""
    work()
    return median(repeat(work, number=1, repeat=repeats))
