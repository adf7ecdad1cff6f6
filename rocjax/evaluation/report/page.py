"""One HTML page that needs no other file and no network."""

import base64
import dataclasses
import hashlib
from collections.abc import Sequence
from importlib import resources
from typing import Self

import jinja2
from matplotlib.figure import Figure

from rocjax.evaluation.figures.style import rendered
from rocjax.support.tables import Table


@dataclasses.dataclass(frozen=True)
class Picture:
    """A figure in a page. The caption is also its alternative text.

    Attributes:
        png: The image, as the bytes of a PNG file.
        caption: The text under it.
    """

    png: bytes
    caption: str

    @classmethod
    def of(cls, figure: Figure, caption: str) -> Self:
        """Render a Matplotlib figure.

        Args:
            figure: The figure.
            caption: The text under it.

        Returns:
            The picture, to put in a `Section`.
        """
        return cls(rendered(figure, "png"), caption)


@dataclasses.dataclass(frozen=True)
class Facts:
    """Short answers: each is a heading and its text.

    Attributes:
        items: Pairs of a heading and its text, in which line breaks are kept.
    """

    items: Sequence[tuple[str, str]]


@dataclasses.dataclass(frozen=True)
class Notices:
    """Warnings, in a box that a reader cannot miss."""

    items: Sequence[str]


@dataclasses.dataclass(frozen=True)
class Widget:
    """Markup and a script of rocjax's, with the data that they show. None of it is escaped."""

    markup: str
    script: str


@dataclasses.dataclass(frozen=True)
class Section:
    """A heading over paragraphs (plain strings), tables, pictures and facts.

    A section inside another is folded until the reader opens it.

    Attributes:
        title: The heading.
        blocks: What stands under it, in order.
    """

    title: str
    blocks: Sequence["Block"]


Block = str | Table | Picture | Facts | Notices | Widget | Section


def render_page(title: str, sections: Sequence[Section], *, lead: Sequence[str] = ()) -> str:
    """Return the HTML of a page. All text is escaped.

    Args:
        title: The page's heading.
        sections: Its contents, in order.
        lead: Paragraphs under the title.

    Returns:
        The page, which needs no other file and no network.
    """
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = _base64
    environment.filters["kind"] = lambda block: type(block).__name__
    scripts = [b.script for section in sections for b in section.blocks if isinstance(b, Widget)]
    # The browser runs these scripts and no others, whatever the page's text holds.
    allowed = [f"'sha256-{_base64(hashlib.sha256(s.encode()).digest())}'" for s in scripts]
    return environment.from_string(asset("page.html")).render(
        title=title,
        lead=lead,
        sections=sections,
        style=asset("page.css"),
        allowed_scripts=" ".join(allowed) or "'none'",
    )


def asset(name: str) -> str:
    """Read a file that ships with the package."""
    return resources.files(__package__).joinpath("assets", name).read_text(encoding="utf-8")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
