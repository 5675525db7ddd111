"""Sphinx's settings. `make docs` builds the manual and the committed notebooks, offline."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

DOCS = Path(__file__).parent

project, copyright = "lensh0", "The lensh0 developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute"]
html_theme, html_title = "furo", "lensh0"
html_math_renderer = "mathml"
nb_execution_mode = "off"
smartquotes = False  # a straight double quote means arcseconds
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_inherit_docstrings = False
autodoc_default_options = {"exclude-members": "model_config"}
napoleon_use_ivar = True


def link_to_notebooks(app: Any, name: str, source: list[str]) -> None:
    """Point links between the pages and the notebooks at the copies within the site."""
    source[0] = re.sub(r"]\(\.\./(?=notebooks/)", "](", source[0]).replace("](../docs/", "](../")


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Write an equation as MathML, which a browser shows without fetching a script."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    """Copy the numbered notebooks beside the pages, since Sphinx reads only one folder."""
    shutil.rmtree(DOCS / "notebooks", ignore_errors=True)
    (DOCS / "notebooks").mkdir()
    for path in DOCS.parent.glob("notebooks/[01]*.ipynb"):
        shutil.copy2(path, DOCS / "notebooks")
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", link_to_notebooks)
