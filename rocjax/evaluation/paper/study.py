"""Measure one data set as the paper does, and write its figures and verdicts."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rocjax.evaluation.figures.column import DPI
from rocjax.evaluation.figures.style import figure_png
from rocjax.evaluation.paper import claims, empirical, synthetic
from rocjax.evaluation.report.folder import check_folder, figure_files, text_file, write_folder
from rocjax.evaluation.report.summary import warnings
from rocjax.evaluation.result import Evaluation, evaluate
from rocjax.pools import Pool
from rocjax.support.tables import Table

PAPER_BUDGETS = [1, 2, 3, 4, 6, 8, 10, 12, 16, 25]

# It is not that of a report, so that both can share a folder.
_MANIFEST = ".rocjax-paper.json"


@dataclasses.dataclass(frozen=True)
class Study:
    """One data set's figures and findings, how good its verifiers are, and any warnings."""

    figures: dict[str, Figure]
    findings: dict[str, claims.Finding]
    description: str
    warnings: list[str]

    def verdicts(self) -> Table:
        """Each claim with its verdict."""
        rows = [[claim, verdict] for claim, (verdict, _) in self.findings.items()]
        return Table(["claim", "verdict"], rows, self.description, prose=(0, 1))


def study(
    pools: Sequence[Pool],
    verifiers: Sequence[str] | None = None,
    query: str | None = None,
    large: Sequence[Pool] = (),
    *,
    keep_shared_queries: bool = False,
) -> Study:
    """Measure labelled pools. The figures of one query come from the `large` pools, if any."""

    def measured(pools: Sequence[Pool], cap: int) -> Evaluation:
        powers = 2 ** np.arange(int(np.median([len(pool) for pool in pools])).bit_length())
        return evaluate(
            pools,
            verifiers,
            budgets=[*PAPER_BUDGETS, *(powers.tolist() if cap == 25 else ())],
            cap=cap,
            target_from="labels",
            keep_shared_queries=keep_shared_queries,
        )

    cap_25 = measured(pools, cap=25)
    cap_10 = measured(cap_25.pools, cap=10)
    one_query = measured(large, cap=25) if large else cap_25
    figures = empirical.draw(cap_25, cap_10, one_query, query)
    found = warnings(cap_25.statistics.findings)
    return Study(figures, claims.check(cap_25), claims.describe(cap_25), found)


def check_out(out: Path, overwrite: bool) -> None:
    """Stop if the results could not be written, or would replace a user's file."""
    check_folder(out, overwrite=overwrite, files=["claims.md"], manifest=_MANIFEST)


def save(found: Study, name: str, out: Path, overwrite: bool) -> None:
    """Write claims.md, its verdicts as LaTeX, and the figures with those of analytic curves."""
    plots = {f"paper-{key}": own for key, own in found.figures.items()}
    plots |= {f"paper-analytic-{key}": own for key, own in synthetic.draw().items()}
    files = figure_files(plots, {key: figure_png(own, dpi=DPI) for key, own in plots.items()})
    description = " ".join([found.description, *(f"Warning: {text}" for text in found.warnings)])
    files["tables/paper-claims.tex"] = text_file(found.verdicts().latex())
    files["claims.md"] = text_file(claims.measurements(name, description, found.findings) + "\n")
    write_folder(out, files, overwrite, _MANIFEST)
