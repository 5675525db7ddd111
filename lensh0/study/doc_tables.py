"""`make tables`: write the docs' tables of results from figures/ and long_runs/.

A line `<!-- table: NAME -->` stands above each. Its text is the macro NAME of doc_tables.jinja.
"""

import re
from pathlib import Path

import jinja2

from helpers.files import write_text
from lensh0.study.records import read_records

ROOT = Path(__file__).parents[2]
_TABLE = re.compile(r"<!-- table: (\w+) -->\n(?:\|.*\n)*")


def fixed(value: float, digits: int = 2, sign: str = "") -> str:
    """With so many decimals, commas between thousands, and a true minus."""
    return f"{value:{sign}z,.{digits}f}".replace("-", "−")


def significant(value: float, digits: int = 2) -> str:
    """Rounded to so many significant digits."""
    rounded = f"{value:.{digits - 1}e}"
    exponent = int(rounded.split("e")[1])
    return fixed(float(rounded), max(digits - 1 - exponent, 0))


def percent(value: float, digits: int = 1, sign: str = "") -> str:
    """A fraction in per cent."""
    return fixed(100 * value, digits, sign) + "%"


def pages(results: dict | None = None) -> dict[Path, str]:
    """The text that each page should have."""
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, line_statement_prefix="%%")
    environment.filters |= {"f": fixed, "g": significant, "pc": percent}
    template = environment.from_string(Path(__file__).with_suffix(".jinja").read_text("utf-8"))
    macros = template.make_module({"r": results or read_records(ROOT / "figures/results.json")})

    def table(found: re.Match) -> str:
        return f"<!-- table: {found[1]} -->\n{getattr(macros, found[1])().strip()}\n"

    paths = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    return {path: _TABLE.sub(table, path.read_text("utf-8")) for path in paths}


if __name__ == "__main__":
    for path, text in pages().items():
        write_text(path, text)
