"""Measure one data set as the paper does, and write its figures and verdicts."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rocjax.evaluation.paper import claims, empirical, synthetic
from rocjax.evaluation.report.folder import Files, check_folder, figure_files, write_folder
from rocjax.evaluation.report.summary import warnings
from rocjax.evaluation.result import evaluate
from rocjax.evaluation.statistics.verdicts import Verdict
from rocjax.pools import Pool
from rocjax.support.tables import Table

PAPER_BUDGETS = [1, 2, 3, 4, 6, 8, 10, 12, 16, 25]

# It is not that of a report, so that both can share a folder.
_MANIFEST = ".rocjax-paper.json"


@dataclasses.dataclass(frozen=True)
class Study:
    """One data set's figures and verdicts. `notes` has any warnings, and describes the data."""

    figures: dict[str, Figure]
    verdicts: dict[str, Verdict]
    notes: list[str]

    def table(self, columns: int = 4) -> Table:
        """Each claim, its verdict, what that rests on, and the numbers behind it."""
        header = ["Claim", "Verdict", "Basis", "Measured"][:columns]
        rows = [
            [claim, found.outcome, found.grounds, found.measured][:columns]
            for claim, found in self.verdicts.items()
        ]
        return Table(header, rows, " ".join(self.notes), prose=range(columns))


def study(
    pools: Sequence[Pool],
    verifiers: Sequence[str] | None = None,
    query: str | None = None,
    *,
    seeds_of: Mapping[str, Sequence[str]] | None = None,
    notes: Sequence[str] = (),
    keep_shared_queries: bool = False,
) -> Study:
    """Measure labelled pools. The arguments are those of `evaluate`, and the `query` to draw."""
    powers = 2 ** np.arange(int(np.median([len(pool) for pool in pools])).bit_length())
    result = evaluate(
        pools,
        verifiers,
        budgets=[*PAPER_BUDGETS, *powers.tolist()],
        cap=25,
        target_from="labels",
        seeds_of=seeds_of,
        keep_shared_queries=keep_shared_queries,
        rules=False,
    )
    stats = result.statistics
    found = [f"Warning: {text}" for text in warnings(stats.findings)]
    verdicts = claims.check(stats, result._measured)
    return Study(empirical.draw(result, query), verdicts, [*found, *notes, claims.describe(stats)])


def check_out(out: Path, overwrite: bool) -> None:
    """Stop if the results could not be written, or would replace a user's file."""
    check_folder(out, overwrite=overwrite, files=["claims.md"], manifest=_MANIFEST)


def save(found: Study, name: str, out: Path, overwrite: bool) -> None:
    """Write claims.md, its verdicts as LaTeX, and the figures with those of analytic curves."""
    plots = {f"paper-{key}": figure for key, figure in found.figures.items()}
    plots |= {f"paper-analytic-{key}": figure for key, figure in synthetic.draw().items()}
    files: Files = {"tables/paper-claims.tex": found.table(columns=3).latex()}
    notes = Table([name], [[note] for note in found.notes])
    files["claims.md"] = f"{notes.markdown()}\n\n{found.table().markdown()}\n"
    write_folder(out, figure_files(plots) | files, overwrite, _MANIFEST)
