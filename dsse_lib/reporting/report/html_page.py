"""A report as one page with no script, which needs no network."""

import re
from base64 import b64encode
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mistune
from jinja2 import Environment, FileSystemLoader


class HtmlPage:
    """Collects our own Markdown, and what `Blocks` displays."""

    def __init__(self) -> None:
        self._parts: list[dict[str, Any]] = []

    def markdown(self, text: str) -> None:
        """Add text. A heading at its start goes into the page's navigation."""
        heading = re.match(r"## (.+)", text)
        self._parts.append({"text": mistune.html(text), "heading": heading and heading[1]})

    def display(self, bundle: Mapping, raw: bool = True, metadata: Mapping | None = None) -> None:
        """Add a picture or HTML, given as to IPython's `display`."""
        if png := bundle.get("image/png"):
            alt = (metadata or {}).get("image/png", {}).get("alt", "Figure")
            png = b64encode(png).decode() if isinstance(png, bytes) else png.strip()
            self._parts.append({"png": png, "alt": alt})
        elif "text/html" in bundle:
            self._parts.append({"html": bundle["text/html"]})

    def render(self, name: str, subject: str) -> str:
        """Return the page on the feeder with this name."""
        environment = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True)
        return environment.get_template("page.html.j2").render(
            name=name, subject=subject, parts=self._parts, version=version("dsse-compendium")
        )
