"""Kept work is discarded after an edit to the code that shapes it, and only then."""

from pathlib import Path

import pytest

import lensh0
from helpers import files
from helpers.simulation.datasets import shard_folder
from lensh0.mocks import catalogues
from lensh0.network import train
from lensh0.study import profiles

EVERYTHING = {"shards", "training images", "catalogue", "study network"}


def forget():
    files._imports.cache_clear()
    files.code_digest.cache_clear()


@pytest.fixture
def names(monkeypatch, tmp_path):
    """A function that gives the name under which each kind of work is kept. None of it is done."""
    monkeypatch.setenv("LENSH0_OUTPUT", str(tmp_path))
    monkeypatch.setattr(train, "run_jobs", lambda *arguments: ())
    monkeypatch.setattr(profiles, "train", lambda *arguments, **options: None)
    monkeypatch.setattr(catalogues, "_write_catalogue", lambda folder, *_: folder.publish({}))

    def find():
        forget()
        lensh0.simulate(1, tmp_path / "lenses", workers=1, overwrite=True)
        return {
            "shards": shard_folder(Path(), lensh0.Simulation(), 0),
            "training images": train.example_shards(lensh0.TelescopeTraining(), tmp_path)[0][0],
            "catalogue": (tmp_path / "lenses/simulation.json").read_text(),
            "study network": profiles.Study("smoke").train("own", lensh0.Training()),
        }

    yield find
    forget()


@pytest.mark.parametrize(
    "module, discarded",
    [
        ("helpers.plots", set()),
        ("lensh0.outputs.report", set()),
        ("lensh0.analysis.fit_panels", set()),
        ("lensh0.study.sample_figures", set()),
        ("lensh0.fit.solve.normal_equations", set()),
        ("helpers.simulation.quadrature", EVERYTHING),
        ("helpers.lensing.solver", EVERYTHING),
        ("helpers.simulation.render", EVERYTHING),
        ("lensh0.model.light", {"training images", "catalogue"}),
        ("lensh0.mocks.rendering", {"training images", "catalogue"}),
        ("lensh0.network.features.quick_fit", {"training images"}),
        ("lensh0.mocks.dispersions", {"catalogue"}),
        ("helpers.bnn.loss", {"study network"}),
    ],
)
def test_an_edit_discards_the_work_that_it_shapes(names, monkeypatch, module, discarded):
    before, source = names(), files._source
    assert source(module)
    monkeypatch.setattr(files, "_source", lambda x: source(x) + "#" if x == module else source(x))
    assert {kind for kind, name in names().items() if name != before[kind]} == discarded
