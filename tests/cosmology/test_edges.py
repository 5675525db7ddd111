"""Priors that decide the answer are named."""

import numpy as np
import pytest
from scipy.special import ndtri

from helpers.distribution import Distribution
from lensh0.cosmology.edges import edge_warning
from lensh0.cosmology.population import Population

SHEET = {"mass_sheet": {"low": 0.5, "high": 1.5}}
NORMAL = ndtri((np.arange(2000) + 0.5) / 2000)


@pytest.mark.parametrize(
    "name, prior, points, expected",
    [
        ("mass_sheet", {"low": 0.9, "high": 1.1}, ndtri(0.1 * abs(NORMAL)), "lower limit of 0.9"),
        ("w", {"low": -2, "high": -0.5}, -ndtri(0.1 * abs(NORMAL)), "upper limit of -0.5"),
        ("w", {"low": -2, "high": -0.5}, NORMAL, ""),  # the prior itself
        ("w", {"low": -2, "high": -0.5}, -1.6 + 0.05 * NORMAL, ""),  # near the edge, but not cut
        ("mass_sheet_scatter", {"low": 0, "high": 0.5}, ndtri(0.1 * abs(NORMAL)), ""),
        ("mass_sheet_scatter", {"low": 0, "high": 0.02}, -ndtri(0.1 * abs(NORMAL)), "upper limit"),
        ("mass_sheet", {"mean": 1, "std": 0.02}, -2.5 + 0.7 * NORMAL, "disagree with its prior"),
        ("mass_sheet", {"mean": 1, "std": 0.02}, -1.5 + 0.7 * NORMAL, ""),
    ],
)
def test_edges(name, prior, points, expected):
    found = edge_warning(name, Distribution(**prior), (-5, 3), points)
    assert bool(found) == bool(expected) and expected in found


@pytest.mark.parametrize(
    "priors, words",
    [
        ({}, "no mass sheet"),
        (SHEET, "a free mass sheet"),
        (
            {"mass_sheet": {"low": 0.85, "high": 0.85}},
            "a mass sheet that is fixed at 0.85",
        ),
        ({"w": {"mean": -1.2, "std": 0}}, "no mass sheet, and that w is fixed at -1.2"),
    ],
)
def test_what_is_assumed_is_said(priors, words):
    assert Population(**priors).assumptions == words
