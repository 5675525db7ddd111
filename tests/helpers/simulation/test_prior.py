import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from helpers.distribution import Distribution
from helpers.files import InputError
from helpers.simulation.datasets import Simulation
from helpers.simulation.prior import Prior, draw_lenses, per_image


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Distribution(low=1, high=3), stats.uniform(1, 2)),
        (Distribution(mean=0.7, std=0.15, low=0.4, high=1), stats.truncnorm(-2, 2, 0.7, 0.15)),
        (Distribution(mean=0.3, std=0.5, low=1e-9, log=True), stats.lognorm(0.5, scale=0.3)),
    ],
)
def test_distributions_match_scipy(ours, theirs):
    values = ours.sample(4000, np.random.default_rng(0))
    assert stats.kstest(values, theirs.cdf).pvalue > 0.001
    assert np.ptp(ours.log_density(values) - theirs.logpdf(values)) < 1e-9
    assert ours.log_density(np.array(-1.0)) == -np.inf


def test_the_population_is_the_papers():
    lenses = draw_lenses(Prior(), 5000, seed=0)
    assert (lenses["n_images"] == 4).mean() == pytest.approx(0.52, abs=0.025)
    assert (lenses["z_lens"] < lenses["z_source"]).all()
    assert np.nansum(np.abs(per_image(lenses, "mu")), 1).min() >= 2
    assert stats.kstest(1 / (1 - lenses["kappa_ext"]), stats.norm(1, 0.025).cdf).pvalue > 0.001
    errors = lenses["dt_measured_B"] - (1 - lenses["kappa_ext"]) * lenses["dt_B"]
    assert stats.kstest(errors, stats.norm(0, 0.25).cdf).pvalue > 0.001
    assert lenses.equals(draw_lenses(Prior(), 5000, seed=0))


def test_an_impossible_prior_is_refused():
    with pytest.raises(InputError, match="almost no doubles or quads"):
        draw_lenses(Prior(min_magnification=1e9), 1, seed=0)


@given(st.floats(1, 200), st.floats(1e-3, 1), st.integers(16, 512))
def test_settings_survive_yaml(tmp_path_factory, h0, std, size):
    path = tmp_path_factory.mktemp("yaml") / "settings.yaml"
    settings = Simulation(
        prior={"h0": h0, "gamma": {"mean": 2, "std": std}}, instrument={"size": size}
    )
    path.write_text(yaml.safe_dump(settings.model_dump(mode="json")))
    assert Simulation.from_yaml(path) == settings


@given(
    st.one_of(st.binary(max_size=40), st.text("prioh0: {}[]-&*!\n", max_size=30).map(str.encode))
)
def test_any_file_gives_settings_or_a_clear_error(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("yaml") / "settings.yaml"
    path.write_bytes(content)
    try:
        assert isinstance(Simulation.from_yaml(path), Simulation)
    except InputError as error:
        assert str(path) in str(error)


def test_a_mistyped_key_is_named(tmp_path):
    (tmp_path / "s.yaml").write_text("prior: {gama: {mean: 2, std: 0.1}}")
    with pytest.raises(InputError, match=r"s\.yaml: prior\.gama: unknown key"):
        Simulation.from_yaml(tmp_path / "s.yaml")
