import base64
import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from lensh0.analysis.outcome import OUTCOME_FILE, Outcome, Panel
from lensh0.outputs import report
from lensh0.outputs.report import report_text
from lensh0.outputs.results import lens_table
from lensh0.run.names import file_stem, spreadsheet_safe

H0 = np.linspace(50, 90, 401)
RESULT = {"h0_p16": 68.0, "h0_median": 70.04, "h0_p84": 73.0}


def decoded(uri):
    return np.array(Image.open(io.BytesIO(base64.b64decode(uri.split(",")[1]))).convert("RGB"))


def test_report_is_escaped_self_contained_and_upright():
    image, residual = np.ones((20, 40)), np.zeros((20, 40))
    image[15, 30], residual[0, 0] = 50, np.nan
    ok = {"name": "<script>", "status": "ok", "theta_E": 1.0812, "theta_E_std": 0.021} | RESULT
    lenses = pd.DataFrame([ok, {"name": "007", "status": "failed", "reason": "a <b> c"}])
    summary = RESULT | {"n_used": 1, "n_lenses": 2, "settings": {"<k>": 1}, "warnings": ["<w>"]}
    panel = Panel(image, residual, np.array([[1.0, 0.5], [-1.0, -0.5]]), 0.1)
    outcomes = [Outcome("<script>", "ok", panel=panel), Outcome("007", "failed", "a <b> c")]
    page = report_text(summary, lenses, H0, np.exp(-((H0 - 70) ** 2)), outcomes)
    for text in ("&lt;script&gt;", "a &lt;b&gt; c", "&lt;k&gt;", "&lt;w&gt;", "1.081 ± 0.021"):
        assert text in page
    assert '<meta name="lensh0-format-version" content="1">' in page
    assert "70.0<span" in page and "+3.0" in page and "−2.0" in page and "lower bounds" in page
    assert "<script" not in page and ">nan<" not in page and "href=" not in page
    posterior, drawn, residuals = re.findall(r'src="(.*?)"', page)
    assert posterior.startswith("data:image/svg+xml")
    assert divmod(decoded(drawn).sum(axis=2).argmax(), 40) == (4, 30)
    assert decoded(residuals)[-1, 0].tolist() == [150] * 3
    assert '<b style="left:83.0%;top:21.0%">A</b>' in page


def test_report_of_many_failures():
    lenses = pd.DataFrame({"name": range(450), "status": "failed", "reason": "no such file"})
    summary = dict.fromkeys(RESULT) | {"n_used": 0, "n_lenses": 450}
    page = report_text(
        summary,
        lenses,
        H0,
        None,
        [Outcome("", "failed", "no such file")] * 450,
    )
    assert "No joint" in page and "Lenses 401 to 450" in page
    assert "No result here can be trusted. All 450 lenses gave no result." in page
    assert page.count("no such file") == 450 and "<img" not in page


def modelled(name="lens"):
    image, positions = np.ones((20, 40)), np.array([[1.0, 0.5], [-1.0, -0.5]])
    parts = {"model": image, "host": np.eye(9), "psf": np.eye(5), "maps": {"ring": image}}
    details = {"chi2_outside_cores": 1.234, "dt_predicted_B": 12.34, "dt_predicted_B_std": 1.2}
    return Outcome(
        name,
        "modelled",
        details=details,
        panel=Panel(image, 0 * image, positions, 0.1, "$\\red$ 赤", host_scale=0.1, **parts),
        more_panels=(Panel(image, 0 * image, positions, 0.1, "blue", host_scale=0.1, **parts),),
        notes=("gamma is mostly the prior's",),
        export={"lens_model_list": ["EPL"], "kwargs_lens": [{"gamma": 2.0}]},
        assumed={"<noise>": "<a map>"},
        delays=np.array([[np.nan], [1.0]]),
    )


def page_of(outcomes):
    summary = dict.fromkeys(RESULT) | {"unused_columns": ["sigma_v"]}
    return report_text(summary, lens_table(outcomes, 0.3, (50, 90)), H0, None, outcomes)


def test_a_stored_lens_without_delays_is_shown_whole(tmp_path):
    OUTCOME_FILE.save(modelled(), tmp_path / "lens.npz")
    lens = OUTCOME_FILE.load(tmp_path / "lens.npz")
    assert (lens.export, lens.notes) == (modelled().export, modelled().notes)
    page = page_of([lens, Outcome("lens-blue", "band", "a band")])
    assert [decoded(uri).shape[1] > 1200 for uri in re.findall(r'src="(.*?)"', page)] == [True] * 2
    for text in ("The lens gave a trusted model", "12.3 ± 1.2", "1.23", "mostly the prior"):
        assert text in page
    for text in ("&lt;noise&gt;", "&lt;a map&gt;", "sigma_v"):
        assert text in page
    assert "<th>Delay, measured" not in page and "Magnification" not in page


def tables_of(page):
    tables = re.findall(r"<table>(.*?)</table>", page, re.S)
    return [[re.findall(r"<td>([^<]*)", row) for row in x.split("<tr>")[2:]] for x in tables]


def test_the_models_delays_are_scaled_to_the_measured_ones():
    fermat = {"fermat_B": 0.1, "fermat_C": 0.2, "fermat_D": -0.4}
    fermat |= {f"{key}_std": 0.1 * abs(value) + 0.002 for key, value in fermat.items()}
    lens = Outcome("a", "ok", details=fermat, delays=np.array([[12, np.nan, -39.5], [1, 1, 1]]))
    (rows,) = tables_of(page_of([lens]))
    assert rows == [
        ["B", "12.0 ± 1.0", "10.0 ± 1.2"],
        ["C", "–", "20.0 ± 2.2"],
        ["D", "-39.5 ± 1.0", "-40.0 ± 4.2"],
    ]


def test_a_fit_shows_magnifications_companions_and_alternatives(fitted, tmp_path):
    lens = fitted(panel=False)
    companions = (lens.companions[0] | {"name": "<G1>"},)
    OUTCOME_FILE.save(replace(fitted(), companions=companions), tmp_path / "lens.npz")
    page = page_of([OUTCOME_FILE.load(tmp_path / "lens.npz")])
    assert tables_of(page) == [
        [["A", "3.50 ± 0.21", "0", "0"], ["B", "-1.40 ± 0.11", "-21.50 ± 0.25", "-21.5 ± 1.1"]],
        [["&lt;G1&gt;", "1.00", "-1.50", "the lens&#39;s", "0.210 ± 0.032", "listed"]],
        [
            ["baseline", "power-law", "75%", "2.050 ± 0.040", "–", "2700 ± 110", "–"],
            [
                "finer host grid",
                "power-law",
                "25%",
                "2.020 ± 0.050",
                "-0.030",
                "2781 ± 120",
                "+3.0%",
            ],
        ],
    ]
    assert "axis ratio</dt><dd>0.800 ± 0.012" in page and "shear</dt><dd>0.0500 ± 0.0034" in page
    assert "Corner plot of the lens model" in page


def test_a_large_report_keeps_its_pictures_for_the_flagged(monkeypatch):
    monkeypatch.setattr(report, "MOST_IN_FULL", 1)
    monkeypatch.setattr(report, "MOST_DRAWN", 3)
    last = modelled().doubted("the delays contradict the lens model")
    cards = page_of([*map(modelled, "abcd"), last]).split("<article")[1:]
    assert [card.count("<img") for card in cards] == [2, 2, 0, 0, 2]
    assert ["source plane" in card for card in cards] == [False] * 4 + [True]
    assert ["What to do" in card for card in cards] == [False] * 4 + [True]


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@a", "\t1", " =1"])
def test_formulas_are_disarmed(text):
    assert spreadsheet_safe(text) == "'" + text


def test_plain_names_stay_readable():
    assert spreadsheet_safe("PG1115+080") == "PG1115+080"
    assert file_stem("mock_01") == "mock_01"
    assert file_stem("PG1115+080").startswith("PG1115+080--")
    assert file_stem("nul").startswith("nul--")


@given(st.text() | st.text("aA./\\ -_", max_size=80))
def test_stems_are_safe_and_distinct(name):
    names = {
        name,
        name.swapcase(),
        name + ".",
        name + "_",
        file_stem(name),
        file_stem(name).lower(),
    }
    stems = {file_stem(each).lower() for each in names}
    assert len(stems) == len(names)
    assert all(re.fullmatch(r"[a-z0-9][a-z0-9+_-]{0,73}", stem) for stem in stems)
