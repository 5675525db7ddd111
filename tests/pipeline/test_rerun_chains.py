"""`combine` on the chains.csv of `infer` gives that run's H0. The lenses have no pixels."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lensh0
from lensh0.analysis.outcome import Outcome
from lensh0.analysis.weighting import with_family_weights
from lensh0.cosmology.lenses import with_kappa
from lensh0.cosmology.stored import StoredLens, read_stored, stored_text
from lensh0.inputs.tables.chains import read_samples
from lensh0.study.mock_samples import mock_sample

KNOWN = {"gamma_scatter": {"mean": 0.15, "std": 0}, "anisotropy": {"mean": 0, "std": 0}}
SHEET = lensh0.Population(mass_sheet={"low": 0.5, "high": 1.5}, **KNOWN)
PRIOR = {"h0_prior": (30, 130)}


def outcomes(n, families=("power-law", "composite")):
    """The composite distances are 8% longer. The last lens has a dispersion and no delays."""
    lenses = []
    for i, own in enumerate(mock_sample(n, np.random.default_rng(3), mass_sheet=0.85)):
        pulls = np.linspace(-1, 1, len(own.distance.table))  # a steeper slope, a shorter distance
        slope = np.array([2.1 - 0.8 * pulls, np.full(len(pulls), 0.03**2)])
        first = replace(own, distance=replace(own.distance, slope=slope) if i < n - 1 else None)
        longer = first.distance and replace(first.distance, centre=first.distance.centre + 0.08)
        stars = replace(own.kinematics, mean=0.97 * own.kinematics.mean)
        second = replace(first, distance=longer, kinematics=stars, log_evidence=0.2, axis_ratio=0.8)
        both = {"power-law": first, "composite": second}
        distance = both[families[0]].distance
        lens = Outcome(f"lens{i}", "ok" if distance else "modelled", mean=np.ones(11))
        lens = replace(lens, likelihood=distance and with_kappa(distance, own.kappa))
        lenses.append(replace(lens, constraints={name: both[name] for name in families}))
    return lenses


@pytest.fixture
def infer(catalogue, monkeypatch, tmp_path):
    def run(lenses, **options):
        monkeypatch.setattr("lensh0.pipeline.infer.analyse", lambda *_: lenses)
        rows = [
            {"name": x.name, "image": f"{x.name}.fits", "dt_B": 9 + i} for i, x in enumerate(lenses)
        ]
        return lensh0.infer(catalogue(*rows), tmp_path / "out", method="fit", **PRIOR, **options)

    return run


def combine(tmp_path, **options):
    table, out = tmp_path / "out/chains.csv", tmp_path / "again"
    return lensh0.combine(table, out, overwrite=True, **PRIOR, **options)


def assert_same_h0(found, expected):
    assert found["h0_median"] == pytest.approx(expected["h0_median"], abs=0.1 * expected["h0_std"])
    assert found["h0_std"] == pytest.approx(expected["h0_std"], rel=0.05)


@pytest.mark.parametrize("n", [2, 13])
def test_the_chains_hold_the_mixture_of_families(infer, tmp_path, n):
    no_sheet = {"population": lensh0.Population(mass_sheet={"mean": 1, "std": 0}), "scatter": False}
    results = infer(outcomes(n), mass="both", **no_sheet)
    summary = results.summary
    assert summary["n_dispersions"] == 0
    for family in summary["families"].values():  # so that neither would pass for the mixture
        assert abs(family["h0_median"] - summary["h0_median"]) > 0.15 * summary["h0_std"]
    assert_same_h0(combine(tmp_path, **no_sheet).summary, summary)
    ddt, weights = read_samples(tmp_path / "out/ddt/lens0.csv")
    found = np.quantile(ddt, [0.1587, 0.5, 0.8413], weights=weights, method="inverted_cdf")
    listed = results.lenses.loc[0, ["ddt_p16", "ddt_median", "ddt_p84"]].tolist()
    assert found == pytest.approx(listed, rel=1e-3)


@pytest.mark.parametrize(
    "families",
    [
        ("power-law",),
        pytest.param(("composite",), marks=pytest.mark.long),
        pytest.param(("power-law", "composite"), marks=pytest.mark.long),
    ],
)
def test_the_chains_hold_the_dispersions(infer, tmp_path, families):
    mass = "both" if len(families) > 1 else families[0]
    summary = infer(outcomes(5, families), mass=mass, population=SHEET).summary
    again = combine(tmp_path, population=SHEET, seed=1).summary
    assert_same_h0(again, summary)
    assert again["n_dispersions"] == 5 and again["assumes"] == summary["assumes"]
    assert again["population"].keys() == summary["population"].keys()
    assert combine(tmp_path).summary["n_dispersions"] == 5
    no_sheet = lensh0.Population(mass_sheet={"mean": 1, "std": 0})
    plain = combine(tmp_path, population=no_sheet).summary  # which the sheet has biased
    assert (plain["n_used"], plain["n_modelled"], plain["n_dispersions"]) == (4, 1, 0)
    assert plain["h0_median"] > summary["h0_median"] + summary["h0_std"]


def test_the_chains_hold_the_slopes(infer, tmp_path):
    steep = SHEET.replace(gamma_mean={"mean": 2.3, "std": 0.01}, mass_sheet={"mean": 1, "std": 0})
    summary = infer(outcomes(4, ["power-law"]), population=steep, scatter=False).summary
    assert summary["h0_median"] - summary["without_population"]["h0_median"] > summary["h0_std"] / 2
    assert_same_h0(combine(tmp_path, population=steep, scatter=False, seed=1).summary, summary)


def test_a_row_that_no_longer_matches_its_likelihood_fails(infer, tmp_path):
    infer(outcomes(7), mass="both", population=SHEET, scatter=False)
    table = pd.read_csv(path := tmp_path / "out/chains.csv")
    table.loc[0, "z_lens"] += 0.01
    table.loc[1, "kappa_ext"] = 0.1
    table.loc[2, "samples"] = table.loc[3, "samples"]
    table.loc[3, "likelihood"] = "summary.json"
    table.loc[4, "likelihood"] = ""
    table.to_csv(path, index=False)
    lenses = combine(
        tmp_path, population=lensh0.Population(mass_sheet={"mean": 1, "std": 0})
    ).lenses
    causes = ("is for z_lens", "already holds", "not the file that", "not a readable likelihood")
    assert lenses["status"].tolist() == ["failed"] * 4 + ["ok"] * 2 + ["modelled"]
    for row, (reason, cause) in enumerate(zip(lenses["reason"], causes, strict=False), 2):
        assert f"chains.csv, row {row}" in reason and cause in reason
    table.loc[0, "composite_weight"] = 0.01
    table.to_csv(path, index=False)
    with pytest.raises(lensh0.InputError, match="composite_weight runs from 0.01"):
        combine(tmp_path)


def test_samples_and_alternatives_take_the_weights_of_the_families():
    families, weights = ["power-law", "power-law", "composite"], [0.75, 0.25, 1.0]
    rows = tuple({"family": x, "weight": w} for x, w in zip(families, weights, strict=True))
    samples = {"family": np.array(families), "weight": np.array(weights)}
    lens = Outcome("a", "ok", samples=samples, systematics=rows)
    mixed = with_family_weights(lens, {"power-law": 0.2, "composite": 0.8})
    assert mixed.samples["weight"] == pytest.approx([0.15, 0.05, 0.8])
    assert [row["weight"] for row in mixed.systematics] == pytest.approx([0.15, 0.05, 0.8])
    alone = with_family_weights(replace(lens, systematics=rows[:2]), {"composite": 1.0})
    assert [row["weight"] for row in alone.systematics] == [0.75, 0.25]


STORED = stored_text(StoredLens(outcomes(2)[0].constraints, None, ""))
JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.integers(0, 20), min_size=1, max_size=3), st.booleans(), JSON)
def test_a_damaged_likelihood_is_read_or_refused_by_name(tmp_path, steps, within, value):
    content = json.loads(STORED)
    node = content["families"]["power-law"] if within else content
    for step in steps:
        parent, key = node, list(node)[step % len(node)]
        if not isinstance(node := node[key], dict):
            break
    parent[key] = value
    (path := tmp_path / "lens.json").write_text(json.dumps(content))
    try:
        stored = read_stored(path)
    except lensh0.InputError as error:
        assert str(error).startswith(str(path))
    else:
        for own in stored.families.values():
            assert 0 < own.redshifts[0] < own.redshifts[1]
            assert own.distance is None or np.isfinite(own.distance.log_likelihood(3000.0))
