"""Chains as emcee, getdist and Cobaya write them, densities on grids, and unsettled chains."""

import emcee
import h5py
import numpy as np
import pytest
from getdist import MCSamples, loadMCSamples
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import lensh0
from helpers.files import InputError
from lensh0.inputs.tables.burn_in import burn_in_doubt
from lensh0.inputs.tables.chains import read_chain
from lensh0.inputs.tables.mcmc import HDF5
from lensh0.inputs.tables.published import read_chain_table


def moments(chain):
    mean = np.average(chain.ddt, weights=chain.weights)
    return mean, np.average((chain.ddt - mean) ** 2, weights=chain.weights) ** 0.5


def walk(steps, walkers, seed=0):
    """A settled chain (steps, walkers) of 3000 ± 100, with an autocorrelation time near 20."""
    kicks = np.random.default_rng(seed).normal(0, 0.19**0.5, (steps + 100, walkers))
    return 3000 + 100 * signal.lfilter([1], [1, -0.9], kicks, axis=0)[100:]


def test_emcees_file_loses_its_burn_in(tmp_path):
    def log_probability(p):
        return -0.5 * (((p - [2, 3000]) / [0.1, 100]) ** 2).sum(1)

    start = np.random.default_rng(0).normal([2, 4500], [0.01, 10], (24, 2))
    sampler = emcee.EnsembleSampler(24, 2, log_probability, vectorize=True)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 600)
    backend = emcee.backends.HDFBackend(path := tmp_path / "run.h5")
    backend.reset(24, 2)
    backend.grow(700, None)  # as if the run had been stopped early
    with backend.open("a") as file:
        file["mcmc/chain"][:600], file["mcmc"].attrs["iteration"] = sampler.get_chain(), 600
    chain = read_chain(path)
    assert moments(chain) == pytest.approx((3000, 100), abs=15) and not chain.doubt
    assert "parameter 1" in chain.remark
    assert (
        read_chain(path, "1", 0.5).ddt.tolist() == backend.get_chain()[300:, :, 1].ravel().tolist()
    )
    with pytest.raises(InputError, match=r"which parameter is D_dt\?.* 0 \(near 2"):
        read_chain(path, "7")
    with h5py.File(path, "a") as file:
        del file["mcmc/chain"]
        file["mcmc/chain"] = h5py.ExternalLink("other.h5", "chain")
    with pytest.raises(InputError, match="expected one run of emcee"):
        read_chain(path)


@given(junk=st.binary())
def test_a_damaged_hdf5_file_is_named(tmp_path_factory, junk):
    (path := tmp_path_factory.getbasetemp() / "junk.h5").write_bytes(HDF5 + junk)
    with pytest.raises(InputError, match="junk.h5"):
        read_chain(path)


def test_getdists_files_are_read_with_their_weights(tmp_path):
    rng = np.random.default_rng(0)
    values, weights = rng.normal([2, 3000], [0.1, 100], (600, 2)), rng.integers(1, 9, 600) * 1.0
    for i, rows in enumerate((slice(200), slice(200, None))):
        names = ["gamma", "distance*"]
        part = MCSamples(samples=values[rows], weights=weights[rows], names=names)
        part.saveAsText(str(tmp_path / "run"), chain_index=i)
    for name, n in (("run", 600), ("run.paramnames", 600), ("run_1.txt", 200)):
        chain = read_chain(tmp_path / name, "distance")
        assert chain.ddt == pytest.approx(values[:n, 1]) and chain.unused == ["gamma"]
        assert chain.weights.tolist() == weights[:n].tolist()
    with pytest.raises(InputError, match="samples_column"):
        read_chain(tmp_path / "run")


@pytest.mark.parametrize("name", ["w", "w0", "wt", "p", "counts", "weight"])
def test_no_parameter_of_getdist_is_taken_for_a_weight(tmp_path, name):
    rng = np.random.default_rng(0)
    values, weights = rng.normal([-1, 3000], [0.2, 100], (600, 2)), rng.integers(1, 9, 600) * 1.0
    MCSamples(samples=values, weights=weights, names=[name, "ddt"]).saveAsText(f"{tmp_path}/run")
    chain = read_chain(tmp_path / "run")
    assert chain.ddt == pytest.approx(values[:, 1]) and chain.unused == [name]
    assert chain.weights.tolist() == weights.tolist()


def write_as_cobaya(folder, prefix, name="ddt", temperature=1):
    """Two chains of 300 samples in the layout of Cobaya 3.6. `prefix` is "run." or ""."""
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    labels = ["weight", "minuslogpost", name, "w"]
    labels += ["minuslogprior", "minuslogprior__0", "chi2", "chi2__lens"]
    header = " ".join(label.rjust(15) for label in labels)[1:]
    for number, ddt in enumerate(rng.normal(3000, 100, (2, 300)), 1):
        weights = np.where(ddt > 3000, 4, 1)
        table = np.c_[weights, rng.random(300), ddt, rng.normal(-1, 0.2, 300), rng.random((300, 4))]
        np.savetxt(folder / f"{prefix}{number}.txt", table, "%15.8g", header=header, comments="#")
    (folder / f"{prefix}updated.yaml").write_text(
        "likelihood: {lens: {}}\n"
        f"params:\n  {name}: {{prior: {{min: 0, max: 6000}}}}\n"
        "  w: {prior: {min: -3, max: 0}}\n"
        f"sampler: {{mcmc: {{temperature: {temperature}}}}}\n"
    )


@pytest.mark.parametrize(
    ("prefix", "given"),
    [("run.", "chains/run"), ("run.", "chains/run.updated.yaml"), ("", "chains/")],
)
def test_cobayas_root_is_read_as_getdist_reads_it(tmp_path, prefix, given):
    write_as_cobaya(tmp_path / "chains", prefix)
    theirs = loadMCSamples(f"{tmp_path}/chains/{prefix.rstrip('.')}", no_cache=True)
    chain = read_chain(tmp_path / given)
    assert len(chain.ddt) == 600
    assert moments(chain) == pytest.approx((theirs.mean("ddt"), theirs.std("ddt")))
    (table := tmp_path / "t.csv").write_text(f"name,z_lens,z_source,samples\na,0.5,2,{given}")
    (entry,) = read_chain_table(table)
    assert read_chain(entry.samples).ddt.tolist() == chain.ddt.tolist()


def test_cobayas_parameters_are_listed_if_none_is_named_ddt(tmp_path):
    write_as_cobaya(tmp_path, "run.", name="distance")
    with pytest.raises(InputError, match="'distance', 'w'.*samples_column"):
        read_chain(tmp_path / "run")
    assert len(read_chain(tmp_path / "run.2.txt", "distance").ddt) == 300


@pytest.mark.parametrize("given", ["run", "run.1.txt"])
def test_a_tempered_chain_is_not_taken_for_the_posterior(tmp_path, given):
    write_as_cobaya(tmp_path, "run.", temperature=3)
    with pytest.raises(InputError, match="temperature of 3"):
        read_chain(tmp_path / given)


@pytest.mark.parametrize("label", ["pdf", "P(Ddt)", "density"])
@pytest.mark.parametrize("spacing", [np.linspace, np.geomspace])
def test_a_density_on_a_grid_is_used(tmp_path, label, spacing):
    grid, path = spacing(2400, 4500, 300), tmp_path / "ddt.txt"
    table = np.c_[grid, np.exp(-0.5 * ((grid - 3000) / 100) ** 2)]
    np.savetxt(path, table, "%.6g", header=f"ddt {label}")
    assert moments(read_chain(path)) == pytest.approx((3000, 100), abs=0.5)
    np.savetxt(path, table, "%.6g", header="ddt f")
    with pytest.raises(InputError, match="an even grid.*is it 'f'"):
        read_chain(path)


@pytest.mark.parametrize("labels", ["weight,old_weight", "weight,w2", "dd,multiplicity", "dd,prob"])
def test_further_weights_are_refused(tmp_path, labels):
    (path := tmp_path / "ddt.csv").write_text(f"ddt,{labels}\n3000,1,2\n2900,2,1\n2950,1,1")
    with pytest.raises(InputError, match="weight"):
        read_chain(path)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("start", [900, -900, np.linspace(-1500, 1500, 16)])
def test_burn_in_is_noticed_however_the_walkers_are_laid_out(order, start):
    chain = walk(1000, 16) + start * np.exp(-np.arange(1000) / 80)[:, None]
    assert "burn-in" in burn_in_doubt(chain.ravel(order), np.ones(chain.size))


@pytest.mark.parametrize("seed", range(10))
def test_settled_sorted_and_nested_samples_pass(seed):
    chain, even = walk(500, 8, seed), np.ones(4000)
    for samples in (
        chain.ravel(),
        chain.T.ravel(),
        np.sort(chain.ravel()),
        walk(4000, 1, seed)[:, 0],
    ):
        assert not burn_in_doubt(samples, even)
    radii = 20 * np.exp(-np.arange(4000) / 500)
    nested = 3000 + 100 * radii * np.random.default_rng(seed).choice([-1, 1], 4000)
    assert not burn_in_doubt(nested, radii * np.exp(-(radii**2) / 2))


def test_the_column_burn_in_mends_a_flagged_chain(tmp_path):
    np.savetxt(
        tmp_path / "a.txt", (walk(1000, 8) + np.linspace(900, -2100, 1000).clip(0)[:, None]).ravel()
    )
    (table := tmp_path / "t.csv").write_text(
        "name,z_lens,z_source,samples,burn_in\na,0.5,2,a.txt,\nb,0.5,2,a.txt,0.35"
    )
    whole, cut = lensh0.combine(table, tmp_path / "out").lenses.to_dict("records")
    assert whole["status"] == "flagged" and "give burn_in" in whole["reason"]
    assert cut["status"] == "ok" and cut["ddt_median"] == pytest.approx(3000, abs=20)
