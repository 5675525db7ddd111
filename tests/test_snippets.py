"""Every snippet of the docs runs, in a folder that has the files which they name."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import typer
import yaml
from astropy.io import fits
from dask.utils import parse_bytes

import lensh0
from lensh0.cli import app
from lensh0.inputs.catalogue import read_catalogue
from lensh0.network.train import read_config
from lensh0.study.experiments import Experiment

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
}
YAML_READERS = {
    "api.md": read_config,
    "network.md": read_config,
    "kinematics.md": lensh0.Population.from_yaml,
    "model.md": lensh0.Model.from_yaml,
    "experiments.md": Experiment.from_yaml,
}
TABLE = (
    "name,z_lens,z_source,ddt,ddt_err,kappa_ext,sigma_v,sigma_v_err,aperture_radius,seeing,"
    "theta_E,theta_E_err,gamma,gamma_err,r_eff\n"
    "a,0.45,1.69,2720,136,0,220,11,1,0.7,1.1,0.01,2,0.05,1"
)


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.S | re.M)


def pages(language):
    return sorted(page for page in PAGES if snippets(page, language))


def cluster(cores, processes, memory, walltime):
    """In place of SLURM's, which checks only the memory that the text promises."""
    assert cores == processes and parse_bytes(memory) / processes >= 6e9
    return SimpleNamespace(scale=lambda jobs: None, scheduler_address="")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The example, cut to one lens, and the results of it and of a table with a dispersion."""
    folder = tmp_path_factory.mktemp("docs")
    example = shutil.copytree(ROOT / "data/example", folder / "data/example")
    pd.read_csv(catalogue := example / "catalogue.csv")[:1].to_csv(catalogue, index=False)
    for role in ("image", "noise", "psf"):
        shutil.copy(example / f"images/lens00000_{role}.fits", folder / f"{role}.fits")
    with fits.open(folder / "image.fits") as hdus:
        hdus[0].header["EXPTIME"] = 5400.0
        hdus.writeto(folder / "lens_drz.fits")
    lensh0.infer(catalogue, folder / "out", workers=1)
    (folder / "table.csv").write_text(TABLE)
    (folder / "priors.yaml").write_text(snippets("kinematics.md", "yaml")[0])
    lensh0.combine(folder / "table.csv", folder / "results", population=folder / "priors.yaml")
    return folder


@pytest.mark.filterwarnings("ignore:Use ``angular_diameter", "ignore:Cosmology is provided")
@pytest.mark.parametrize("page", pages("python"))
def test_python(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=cluster))
    (model,) = json.loads(Path("out/models.json").read_text())["lenses"].values()
    names = {"model": model, "input": print}
    for code in snippets(page, "python"):
        exec(code, names)
        assert np.isfinite(names.pop("log_likelihood", 0)).all()


@pytest.mark.parametrize("page", pages("yaml"))
def test_yaml(page, tmp_path):
    for text in snippets(page, "yaml"):
        (tmp_path / "a.yaml").write_text(text)
        assert yaml.safe_load(text) and YAML_READERS[page](tmp_path / "a.yaml")


def test_the_catalogue(tmp_path):
    (tmp_path / "a.csv").write_text(snippets("inputs.md", "text")[0])
    (entry,) = read_catalogue(tmp_path / "a.csv")
    assert entry.delays == (31.5,) and not entry.unused


@pytest.mark.parametrize("page", pages("sh"))
def test_commands_take_their_arguments(page):
    """They are parsed and not run, since they train networks or need a cluster."""
    commands, targets = typer.main.get_command(app).commands, (ROOT / "Makefile").read_text()
    for line in "".join(snippets(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if at := [i for i, word in enumerate(words) if re.search(r"\blensh0(\.cli)?$", word)]:
            name, *arguments = words[at[0] + 1 :]
            assert commands[name].make_context(name, arguments).params
        elif words[:1] == ["make"]:
            assert re.search(rf"^([\w-]+ )*{words[1]}[ :]", targets, re.M), line
        else:
            assert all((ROOT / x).exists() for x in words if x.startswith("notebooks/")), line
