"""Measurements that contradict the population, and priors that decide the answer, are named."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lensh0.cosmology.outliers import outliers
from scipy.special import ndtri

from helpers.distribution import Distribution
from lensh0.cosmology.edges import edge_warning
from lensh0.cosmology.population import Population, PopulationModel
from lensh0.study.mock_samples import mock_sample

SHEET = {"mass_sheet": {"low": 0.5, "high": 1.5}}
NORMAL = ndtri((np.arange(2000) + 0.5) / 2000)


def warnings(lenses, **priors):
    """About a rough posterior, which is all that the check needs."""
    model = PopulationModel(lenses, Population(**SHEET | priors))
    samples = pd.DataFrame(
        model.values(0.2 * np.random.default_rng(0).normal(size=(99, len(model.priors))))
    )
    return outliers(model, samples, [f"L{i}" for i in range(len(lenses))])


def scaled(lens, factor):
    stars = lens.kinematics
    return replace(lens, kinematics=replace(stars, sigma_v=factor * stars.sigma_v))


@pytest.fixture(scope="module")
def sample():
    return mock_sample(120, np.random.default_rng(5), mass_sheet=0.9, mass_sheet_scatter=0.0)


def test_sound_samples_are_seldom_blamed(sample):
    assert sum(bool(warnings(sample[i : i + 6])) for i in range(0, 120, 6)) <= 1
    assert not warnings(sample)


def test_each_outlier_is_named_with_what_is_wrong(sample):
    lenses = sample[:10]
    far = replace(lenses[7].distance, centre=lenses[7].distance.centre + 0.6)
    lenses[2], lenses[7] = scaled(lenses[2], 0.65), replace(lenses[7], distance=far)
    lenses[4] = replace(scaled(lenses[4], 1.5), distance=None)  # a galaxy lens
    named = {text.partition(" is an outlier: its ")[0]: text for text in warnings(lenses)}
    assert named.keys() == {"'L2'", "'L4'", "'L7'"}
    assert "its dispersion" in named["'L2'"] and "its distance" in named["'L7'"]


def test_scatter_that_the_population_lacks_is_reported(sample):
    lenses = [scaled(lens, 1 + 0.08 * (-1) ** i) for i, lens in enumerate(sample[:40])]
    assert warnings(lenses)
    assert not warnings(
        lenses, dispersion_error={lenses[0].kinematics.survey: {"mean": 0.08, "std": 0}}
    )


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
        ({}, "no internal mass sheet"),
        (SHEET, "a free internal mass sheet"),
        (
            {"mass_sheet": {"low": 0.85, "high": 0.85}},
            "an internal mass sheet that is fixed at 0.85",
        ),
        ({"w": {"mean": -1.2, "std": 0}}, "no internal mass sheet, and that w is fixed at -1.2"),
    ],
)
def test_what_is_assumed_is_said(priors, words):
    assert Population(**priors).assumptions == words
