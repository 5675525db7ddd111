"""The docs say what figures/results.json holds, and their links lead somewhere."""

import inspect
import re
from pathlib import Path

import lensh0
from lensh0.study import doc_tables
from lensh0.study.records import read_records

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def stale(results=None):
    pages = doc_tables.pages(results)
    return {path.name for path, text in pages.items() if text != path.read_text("utf-8")}


def test_the_tables_are_those_of_the_results():
    assert not stale(), "run make tables"
    results = read_records(ROOT / "figures/results.json")
    results["experiments/A2"]["A2"]["h0"] += 0.02
    assert stale(results) == {"README.md", "results.md"}


def test_public_functions_document_their_arguments_and_results():
    functions = list(filter(inspect.isfunction, (getattr(lensh0, x) for x in lensh0.__all__)))
    assert len(functions) >= 10
    for function in functions:
        text, signature = inspect.getdoc(function), inspect.signature(function)
        assert set(signature.parameters) <= set(re.findall(r"^    (\w+):", text, re.M)), function
        assert signature.return_annotation is None or "Returns:" in text, function


def test_numbers_are_rounded_as_they_are_shown():
    shown = [doc_tables.significant(x) for x in (12_287, 0.000294, 9.96, -0.5)]
    assert shown == ["12,000", "0.00029", "10", "−0.50"]
    assert doc_tables.percent(-0.0001, 1, "+") == "+0.0%"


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
