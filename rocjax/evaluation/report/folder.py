"""Write the report's folder."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from rocjax.evaluation.figures.column import DPI
from rocjax.evaluation.figures.style import rendered
from rocjax.support.errors import InputError
from rocjax.support.files import (
    PathLike,
    atomic,
    read_json,
    refuse_existing,
    refuse_folder,
    write_json,
)
from rocjax.support.urls import check_writable

# Lists the files that a report wrote, so that the next one can tell them from the user's.
_MANIFEST = ".rocjax-report.json"
_REPORT_FILE = re.compile(
    r"report\.html|metrics\.json|claims\.md|(figures|tables)/[a-z0-9-]+\.(png|pdf|csv|tex)"
)

Files = dict[str, str | bytes]
"""The contents of files, by their path within the folder."""


def check_folder(
    out: PathLike,
    *,
    overwrite: bool,
    files: Iterable[str] = ("report.html", "metrics.json"),
    manifest: str = _MANIFEST,
) -> set[str]:
    """Stop if a report in `out` would replace a user's file. Return an earlier report's files."""
    out = Path(out)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, but the report needs a folder.")
    earlier: set[str] = set()
    if (out / manifest).exists():
        stored = read_json(out / manifest)
        listed = stored.get("files") if isinstance(stored, dict) else None
        if isinstance(listed, list):
            earlier = {name for name in map(str, listed) if _REPORT_FILE.fullmatch(name)}
    for name in ("figures", "tables"):
        check_writable(out / name, inside=True)
    for name in files:
        refuse_folder(out / name)
        refuse_existing(out / name, overwrite=overwrite or name in earlier)
    return earlier


def write_folder(
    out: Path, files: Mapping[str, str | bytes], overwrite: bool, manifest: str = _MANIFEST
) -> None:
    """Write the files in their order, and remove those that only an earlier report had."""
    earlier = check_folder(out, overwrite=overwrite, files=sorted(files), manifest=manifest)
    # Claim the files before writing them, so that an interrupted report can be written again.
    write_json(out / manifest, {"format_version": 1, "files": sorted(files.keys() | earlier)})
    for name, content in files.items():
        data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
        with atomic(out / name) as scratch:
            scratch.write_bytes(data)
    for name in earlier - files.keys():
        (out / name).unlink(missing_ok=True)
    write_json(out / manifest, {"format_version": 1, "files": sorted(files)})


def figure_files(plots: Mapping[str, Figure]) -> dict[str, bytes]:
    """Each figure as PNG, and then as PDF."""
    files = {}
    for name, figure in plots.items():
        files[f"figures/{name}.png"] = rendered(figure, "png", DPI)
        figure.set_layout_engine("none")  # The PNG has settled the layout.
        files[f"figures/{name}.pdf"] = rendered(figure, "pdf")
    return files
