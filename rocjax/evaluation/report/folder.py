"""Write the report's folder."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from rocjax.evaluation.figures import accuracy, roc, rules
from rocjax.evaluation.figures.column import DPI
from rocjax.evaluation.figures.groups import plot_groups
from rocjax.evaluation.figures.style import figure_png, save_figure, verifier_styles
from rocjax.evaluation.report import groups, steps, summary
from rocjax.evaluation.report.csv_files import csv_files
from rocjax.evaluation.report.page import render_page
from rocjax.evaluation.report.rules import recommendations
from rocjax.evaluation.report.sections import sections
from rocjax.evaluation.statistics.queries import find_query, typical_query
from rocjax.evaluation.statistics.results import Evaluated, Statistics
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
from rocjax.support.tables import Table, write_csv
from rocjax.support.urls import check_writable

# Lists the files that a report wrote, so that the next one can tell them from the user's.
_MANIFEST = ".rocjax-report.json"
_OWN_NAME = re.compile(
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
            earlier = {name for name in map(str, listed) if _OWN_NAME.fullmatch(name)}
    for name in ("figures", "tables"):
        check_writable(out / name, inside=True)
    for name in files:
        refuse_folder(out / name)
        refuse_existing(out / name, overwrite=overwrite or name in earlier)
    return earlier


def save_report(
    evaluation: Evaluated,
    metrics: dict[str, Any],
    out: Path,
    title: str,
    note: str,
    queries: Sequence[str],
    overwrite: bool,
) -> Path:
    """Write the page, the metrics, the figures and the tables."""
    pools, stats = evaluation._measured, evaluation.statistics
    drawn = [find_query(pools, query) for query in dict.fromkeys(queries)]
    if stats.verifiers and not drawn:
        drawn = [typical_query(pools, stats.standings()[0])]
    plots = _figures(evaluation, drawn)
    pngs = {name: figure_png(figure, dpi=DPI) for name, figure in plots.items()}
    lead = [text for text in (note, summary.describe_data(stats)) if text]
    files: dict[str, Writer] = {"metrics.json": lambda path: write_json(path, metrics)}
    files |= figure_files(plots, pngs)
    for name, (header, rows) in csv_files(pools, stats).items():
        files[f"tables/{name}.csv"] = functools.partial(write_csv, header=header, rows=rows)
    for name, table in _latex_tables(stats).items():
        files[f"tables/{name}.tex"] = text_file(table.latex())
    files["report.html"] = text_file(
        render_page(title, sections(evaluation, pngs, drawn), lead=lead)
    )
    write_folder(out, files, overwrite)
    return out / "report.html"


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


def _latex_tables(stats: Statistics) -> dict[str, Table]:
    tables = summary.main_tables(stats)
    if stats.deployment and not steps.only_steps(stats):
        tables["rules"] = recommendations(stats, stats.deployment)
    if combining := steps.combining_table(stats):
        tables["combining-steps"] = combining
    for field, name in groups.file_names(stats).items():
        tables |= {name + ending: table for ending, table in groups.tables(field, stats).items()}
    return tables


def _figures(evaluation: Evaluated, drawn: Sequence[int]) -> dict[str, Figure]:
    stats = evaluation.statistics
    if steps.only_steps(stats):
        return {}
    deployed = {"rules": rules.plot_rules(evaluation)} if stats.deployment else {}
    if not stats.verifiers:
        return {"references": accuracy.plot_references(evaluation)} | deployed
    plots = deployed | {
        "scaling": accuracy.plot_scaling(evaluation),
        "methods": accuracy.plot_methods(evaluation),
        "samples-needed": accuracy.plot_samples_needed(evaluation),
        "held-out": accuracy.plot_held_out(evaluation),
        "roc": roc.plot_roc(evaluation),
        "budget-weights": roc.plot_budget_weights(evaluation),
    }
    for field, name in groups.file_names(stats).items():
        plots[name] = plot_groups(evaluation, field)
    if len(stats.rows()) > 1:
        plots["differences"] = accuracy.plot_differences(evaluation)
    styles = verifier_styles(stats)
    for number, index in enumerate(drawn, start=1):
        plots[f"query-{number}"] = roc.draw_query(evaluation._measured[index], styles, stats.noun)
    return plots
