"""The table that a notebook shows for a pool, a run, a plan or a result."""

from collections.abc import Iterable, Sequence


def html_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], before: str = "", after: str = ""
) -> str:
    """Put a table together from HTML, in which the caller has escaped all text."""
    head = f"<thead>{_row('th', header)}</thead>" if header else ""
    body = "".join(_row("td", row) for row in rows)
    # These classes keep a notebook from reading dollar signs as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"{before}<table>{head}<tbody>{body}</tbody></table>{after}</div>"
    )


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"
