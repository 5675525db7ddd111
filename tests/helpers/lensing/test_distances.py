import numpy as np
import pytest
from astropy import constants, units
from astropy.cosmology import FlatLambdaCDM
from hypothesis import given
from hypothesis import strategies as st
from lenstronomy.Cosmo.lens_cosmo import LensCosmo

from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance


@given(st.floats(0.05, 1.5), st.floats(0.1, 3), st.floats(40, 100), st.floats(0.1, 0.9))
def test_distances_and_delays_match_lenstronomy(z_lens, gap, h0, omega_m):
    theirs = LensCosmo(z_lens, z_lens + gap, FlatLambdaCDM(h0, omega_m))
    ddt = time_delay_distance(z_lens, z_lens + gap, h0, omega_m)
    assert ddt == pytest.approx(theirs.ddt, rel=1e-8)
    assert DAYS_PER_MPC_ARCSEC2 * ddt == pytest.approx(theirs.time_delay_units(1.0), rel=1e-5)


def test_a_source_in_front_of_the_lens_is_refused():
    with pytest.raises(ValueError, match="z_lens < z_source"):
        time_delay_distance(1.0, 0.5)


@pytest.mark.parametrize("omega_m", [0.01, 0.3, 0.9, 1.0])
def test_distances_match_astropy_to_rounding(omega_m):
    z_lens = np.array([[0.01], [0.5], [1.9]])
    z_source = np.array([2.0, 7.0, 20.0])
    cosmology = FlatLambdaCDM(70, omega_m)
    lens, source = (cosmology.comoving_distance(z).value for z in (z_lens, z_source))
    expected = lens * source / (source - lens)
    assert time_delay_distance(z_lens, z_source, 70, omega_m) == pytest.approx(expected, rel=1e-11)


def test_the_days_of_a_potential_match_astropys_units():
    days = (units.Mpc / constants.c).to_value(units.day) * units.arcsec.to(units.rad) ** 2
    assert pytest.approx(days, rel=1e-14) == DAYS_PER_MPC_ARCSEC2
