"""The docs say what figures/results.json holds, and their links lead somewhere."""

import re
import runpy
from pathlib import Path

from lensh0.study.records import read_records

ROOT = Path(__file__).parents[1]
TABLES = runpy.run_path(str(ROOT / "docs/tables.py"))
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def stale(results=None):
    pages = TABLES["pages"](results)
    return {path.name for path, text in pages.items() if text != path.read_text("utf-8")}


def test_the_tables_are_those_of_the_results():
    assert not stale(), "run make tables"
    results = read_records(ROOT / "figures/results.json")
    results["experiments/A2"]["A2"]["h0"] += 0.02
    assert stale(results) == {"README.md", "results.md"}


def test_numbers_are_rounded_as_they_are_shown():
    shown = [TABLES["significant"](x) for x in (12_287, 0.000294, 9.96, -0.5)]
    assert shown == ["12,000", "0.00029", "10", "−0.50"]
    assert TABLES["percent"](-0.0001, 1, "+") == "+0.0%"


def test_every_link_leads_to_a_file_and_its_heading():
    links = [
        (page, x) for page in PAGES for x in re.findall(r"]\((\S+?)\)", page.read_text("utf-8"))
    ]
    assert len(links) > 30
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert link.startswith("https:") or target.exists(), (page, link)
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
        slugs = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
        assert not anchor or anchor in slugs, (page, link)
