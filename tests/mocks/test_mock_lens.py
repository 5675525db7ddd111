"""The lens that the realistic and the deep mocks share, and what each makes of it."""

import numpy as np
import pytest

from helpers.files import InputError
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.lensing.model import PARAMETERS
from helpers.lensing.solver import solve
from lensh0.mocks.deep import PARTS, deep_mock, parts_named
from lensh0.mocks.mock_lens import MockLens, draw_main_deflector, parameters_of
from lensh0.mocks.realistic import H0, mock_sky
from lensh0.model.deflectors import HOST, POWER_LAW, SOURCE, Deflectors
from lensh0.model.mass import PowerLaw


@pytest.mark.parametrize(("offset", "n_images"), [(0.03 + 0.02j, 4), (0.4 - 0.3j, 2)])
def test_without_multipoles_the_images_are_those_of_the_papers_solver(offset, n_images):
    rng = np.random.default_rng(0)
    main, blocks = draw_main_deflector(rng, PowerLaw(POWER_LAW), 0.1j, 1.1, 2.1, 0.15, 0.04j)
    blocks["third"] = blocks["fourth"] = {"a": 0, "b": 0}
    lens = MockLens(Deflectors((main,)), parameters_of(blocks)).with_source(HOST, offset)
    source = lens.parameters.point(SOURCE)
    values = {"center_y": 0.1, "theta_E": 1.1, "gamma": 2.1, "e1": 0.15, "gamma2": 0.04}
    values |= {"source_x": source.real, "source_y": source.imag}
    theirs = solve(np.array([values.get(name, 0.0) for name in PARAMETERS]))
    places, magnifications, fermat = lens.images()
    assert len(places) == theirs.number[0] == n_images
    assert places == pytest.approx(theirs.positions[0, :n_images] @ [1, 1j], abs=1e-4)
    assert magnifications == pytest.approx(np.abs(theirs.magnification[0, :n_images]), rel=1e-3)
    assert np.diff(fermat) == pytest.approx(np.diff(theirs.fermat[0, :n_images]), abs=1e-4)


def test_a_deep_mocks_delays_are_those_of_its_truth():
    lens, truth = deep_mock(0, 0, PARTS)
    assert truth["ddt"] == pytest.approx(time_delay_distance(lens.z_lens, lens.z_source, H0))
    fermat = np.array([truth[f"fermat_{label}"] for label in "BCD"])
    wanted = DAYS_PER_MPC_ARCSEC2 * truth["ddt"] * fermat
    assert lens.delays == pytest.approx(wanted, rel=0.01, abs=0.2)
    assert {"theta_E_G1", "x_S2"} <= truth.keys() and not lens.companions


def test_a_realistic_mock_depends_on_its_seed_and_number_alone():
    first, truth = mock_sky(0, 0)
    other = mock_sky(0, 1)[0]
    again, same_truth = mock_sky(0, 0)
    assert np.array_equal(again.image, first.image) and same_truth == truth
    assert not np.array_equal(other.image, first.image)


def test_parts_are_named_in_any_order_and_a_mistyped_one_is_explained():
    assert parts_named("dust, pair") == ("pair", "dust")
    assert parts_named("none") == () and parts_named("mixed") is None
    with pytest.raises(InputError, match="'dusty' is not known; the nearest valid one is 'dust'"):
        parts_named("pair,dusty")
