"""Write the report's folder."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from rocjax.evaluation.figures.style import save_figure
from rocjax.support.errors import InputError
from rocjax.support.files import (
    PathLike,
    atomic,
    read_json,
    refuse_existing,
    refuse_folder,
    write_json,
    write_text,
)
from rocjax.support.urls import check_writable

# Lists the files that a report wrote, so that the next one can tell them from the user's.
_MANIFEST = ".rocjax-report.json"
_REPORT_FILE = re.compile(
    r"report\.html|metrics\.json|claims\.md|(figures|tables)/[a-z0-9-]+\.(png|pdf|csv|tex)"
)

Writer = Callable[[Path], object]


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
    out: Path, files: Mapping[str, Writer], overwrite: bool, manifest: str = _MANIFEST
) -> None:
    """Write the files in their order, and remove those that only an earlier report had."""
    earlier = check_folder(out, overwrite=overwrite, files=sorted(files), manifest=manifest)
    # Claim the files before writing them, so that an interrupted report can be written again.
    write_json(out / manifest, {"format_version": 1, "files": sorted(files.keys() | earlier)})
    for name, write in files.items():
        write(out / name)
    for name in earlier - files.keys():
        (out / name).unlink(missing_ok=True)
    write_json(out / manifest, {"format_version": 1, "files": sorted(files)})


def text_file(text: str) -> Writer:
    """What writes this text."""
    return lambda path: write_text(path, text)


def figure_files(plots: Mapping[str, Figure], pngs: Mapping[str, bytes]) -> dict[str, Writer]:
    """What writes each figure as PDF, and its rendering as PNG."""

    def write_png(name: str, path: Path) -> None:
        with atomic(path) as scratch:
            scratch.write_bytes(pngs[name])

    files: dict[str, Writer] = {}
    for name, figure in plots.items():
        figure.set_layout_engine("none")  # the PNG has settled the layout
        files[f"figures/{name}.png"] = functools.partial(write_png, name)
        files[f"figures/{name}.pdf"] = functools.partial(save_figure, figure)
    return files
