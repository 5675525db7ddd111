"""Finding the quasars of an image. Seeds were fixed before any result was seen."""

from dataclasses import replace

import numpy as np
import pytest

from helpers.failure import LensFailure
from helpers.simulation.datasets import observe, simulate
from helpers.simulation.instrument import Instrument
from helpers.simulation.render import render
from lensh0.fit.prepare.find_quasars import with_quasars
from lensh0.mocks.observations import as_observations
from lensh0.mocks.realistic import mock_sky
from lensh0.study.finding import finds_quasars

SAMPLE = simulate(10, seed=12)


def test_the_papers_lenses_are_found_with_or_without_a_psf():
    lenses = as_observations(SAMPLE)
    lenses = [*lenses[:7], *(replace(lens, psf=None) for lens in lenses[7:])]
    assert [finds_quasars(lens) for lens in lenses].count("right") >= 9


def test_a_star_a_satellite_and_hot_pixels_are_not_quasars():
    found = [finds_quasars(mock_sky(12, i)[0]) for i in range(3)]
    assert "wrong" not in found and "right" in found


def test_a_missing_image_is_counted_as_wrong():
    lens = next(lens for lens in as_observations(SAMPLE) if len(lens.positions) == 4)
    assert finds_quasars(replace(lens, positions=lens.positions[:2])) == "wrong"


def test_a_galaxy_alone_is_refused_or_doubted():
    lenses = SAMPLE.lenses[:3]
    for lens in as_observations(observe(lenses, render(lenses, parts=("light",)), Instrument())):
        try:
            assert with_quasars(lens).doubts
        except LensFailure as failure:
            assert "x_A, y_A" in str(failure)


def test_positions_are_in_the_frame_of_a_larger_image():
    lens = as_observations(SAMPLE)[0]
    image = np.pad(lens.image, ((40, 50), (55, 35)), "linear_ramp")
    large = replace(lens, image=image, noise=np.pad(lens.noise, ((40, 50), (55, 35)), "edge"))
    shift = with_quasars(large).positions.mean(0) - lens.positions.mean(0)
    assert shift == pytest.approx([0.8, -0.4], abs=0.03)
