"""The templates of the reports."""

from importlib.resources import files

import jinja2


def template(name: str) -> jinja2.Template:
    """That of this folder's file `name`. It escapes every value, so users' text stays text."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(files("lensh0.outputs").joinpath(name).read_text("utf-8"))
