"""The text of a report: its template, and pictures that are written into it."""

import base64

import jinja2


def template(package: str, name: str) -> jinja2.Template:
    """That of a package's file `name`. It escapes every value, so users' text stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(name)


def data_uri(kind: str, content: bytes) -> str:
    """A picture's file as the `src` of an image. Its `kind` is "png" or "svg+xml"."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
