"""A sweep's result: the matrix of trained-for against evaluated-at budget, and its report."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rocjax.errors import InputError, suggest
from rocjax.evaluation.intervals import Interval, mean_interval, paired_interval
from rocjax.evaluation.page import Picture, Section, render_page
from rocjax.evaluation.style import figure_style, new_figure, safe_label, save_figure, series_style
from rocjax.evaluation.tables import Cell, Table, write_csv
from rocjax.files import PathLike, write_json, write_text
from rocjax.pools.pool import Pool
from rocjax.words import counted

_METHOD = (
    "Every accuracy is on queries that chose nothing, averaged over seeds. Intervals are 95% "
    "bootstrap intervals over queries: they leave out the variation between seeds, which "
    "matrix.csv lists, and are not adjusted for the number of comparisons.",
    "A verifier trained for a budget has one checkpoint and one tuned setting, chosen at that "
    "budget, or by the mean over heads. A baseline has its own for each budget evaluated. Where "
    "the setting select is given, it chooses for all.",
    "bon is without replacement. rs takes a threshold for each query from that query's scores, "
    "which cannot be deployed. crs has one threshold for all queries, which can; here it is set to "
    "the mean cost from the held-out scores, without their labels. Tied scores can leave part of "
    "that cost unspent.",
)


@dataclasses.dataclass(frozen=True, eq=False)
class SweepRow:
    """One compared verifier.

    Attributes:
        objective: What it was trained with.
        variant: The name of its variant, if the sweep has any.
        setting: Its other values in the grid.
        is_baseline: Whether its objective knows no budget.
        accuracy: `[seeds, queries, budgets]`.
        scores: `[seeds, responses, budgets]`, of the held-out pools end to end.
        choices: The run, tuned settings and step behind each budget, fold and seed.
    """

    objective: str
    variant: str
    setting: str
    is_baseline: bool
    accuracy: NDArray[np.float64]
    scores: NDArray[np.float32]
    choices: Sequence[Mapping[str, Any]]

    @property
    def name(self) -> str:
        return " ".join(filter(None, (self.objective, self.variant, self.setting)))


@dataclasses.dataclass(frozen=True, eq=False)
class SweepResult:
    """The rows of a sweep, evaluated at `budgets` on the held-out `pools`, with any caveats."""

    budgets: Sequence[str]
    rows: Sequence[SweepRow]
    pools: Sequence[Pool]
    notes: Sequence[str] = ()

    def row(self, name: str) -> SweepRow:
        rows = {row.name: row for row in self.rows}
        if name not in rows:
            raise InputError(f"The sweep has no row {name!r}. {suggest(name, rows)}")
        return rows[name]

    def accuracy(self, name: str) -> Interval:
        """A row's accuracy at each budget."""
        return mean_interval(self.row(name).accuracy.mean(0))

    def difference(self, name: str, other: str) -> Interval:
        """One row minus another at each budget, paired by query."""
        return paired_interval(self.row(name).accuracy.mean(0), self.row(other).accuracy.mean(0))

    @functools.cached_property
    def metrics(self) -> dict[str, Any]:
        """What `metrics.json` holds."""
        rows = {
            row.name: {
                "accuracy": self._by_budget(self.accuracy(row.name)),
                "seeds": dict(zip(self.budgets, row.accuracy.mean(1).T.tolist(), strict=True)),
                "minus": {
                    rival.name: self._by_budget(self.difference(row.name, rival.name))
                    for rival in self._rivals(row)
                },
                "choices": list(row.choices),
            }
            for row in self.rows
        }
        base_rate = float(np.mean([pool.need("labels").mean() for pool in self.pools]))
        return {
            "format": 1,
            "queries": len(self.pools),
            "base_rate": base_rate,
            "notes": list(self.notes),
            "rows": rows,
        }

    def _rivals(self, row: SweepRow) -> Iterator[SweepRow]:
        """The baselines with the same other settings, and the same row of the first variant."""
        alike = [other for other in self.rows if other.setting == row.setting]
        own_baselines = any(o.is_baseline and o.variant == row.variant for o in alike)
        for other in alike:
            baseline = other.is_baseline and (other.variant == row.variant or not own_baselines)
            first = other.variant == self.rows[0].variant and other.objective == row.objective
            if other is not row and (baseline or first):
                yield other

    def _by_budget(self, interval: Interval) -> dict[str, dict[str, float]]:
        return {
            budget: dict(zip(("mean", "low", "high"), values, strict=True))
            for budget, values in zip(self.budgets, np.transpose(interval).tolist(), strict=True)
        }

    def table(self) -> str:
        """The matrix, for a terminal."""
        return self._matrix().text()

    def _matrix(self) -> Table:
        rows = {name: row["accuracy"] for name, row in self.metrics["rows"].items()}
        best = {b: max(row[b]["mean"] for row in rows.values()) for b in self.budgets}
        cells = [
            [name, *(_cell(row[b], "", row[b]["mean"] == best[b]) for b in self.budgets)]
            for name, row in rows.items()
        ]
        return Table(["trained with", *self.budgets], cells, "The best of each column is bold.")

    def _differences(self) -> Iterator[Section]:
        by_rival: dict[str, list[list[Any]]] = {}
        for name, row in self.metrics["rows"].items():
            for rival, gaps in row["minus"].items():
                cells = [_cell(gap, "+", gap["low"] * gap["high"] > 0) for gap in gaps.values()]
                by_rival.setdefault(rival, []).append([name, *cells])
        for rival, rows in by_rival.items():
            table = Table(["trained with", *self.budgets], rows, "Bold: the interval excludes 0.")
            yield Section(f"Minus {rival}, paired by query", [table])

    @figure_style()
    def figure(self, against: str | None = None) -> Figure:
        """Plot each row's paired difference from one row: by default the best baseline."""
        baselines = [row for row in self.rows if row.is_baseline] or self.rows[:1]
        against = against or max(baselines, key=lambda row: row.accuracy.mean()).name
        columns = min(len(self.budgets), 3)
        figure, panels = new_figure(
            -(-len(self.budgets) // columns),
            columns,
            panel=(2.6 + 1.8 / columns, 1 + 0.2 * len(self.rows)),
            sharey=True,
        )
        for place, row in enumerate(self.rows):
            gaps = np.transpose(self.difference(row.name, against))
            for axes, (mean, low, high) in zip(panels, gaps, strict=False):
                style = series_style(int(row.is_baseline))
                axes.errorbar(mean, place, xerr=[[mean - low], [high - mean]], **style)
        for axes, budget in zip(panels, self.budgets, strict=False):
            axes.axvline(0, color="black", linewidth=0.8)
            axes.locator_params(axis="x", nbins=4)
            axes.set_title(f"evaluated at {budget}")
        for axes in panels[len(self.budgets) :]:
            axes.set_visible(False)
        panels[0].set_yticks(range(len(self.rows)), [safe_label(row.name) for row in self.rows])
        panels[0].invert_yaxis()
        figure.supxlabel(f"accuracy minus that of {safe_label(against)}, 95% interval", fontsize=9)
        return figure

    def save(self, out: PathLike) -> Path:
        """Write the report, its figure, `matrix.csv` and `metrics.json`; return its path."""
        folder, metrics, figure = Path(out), self.metrics, self.figure()
        write_json(folder / "metrics.json", metrics)
        write_csv(
            folder / "matrix.csv",
            ["trained_with", "evaluated_at", "accuracy", "low", "high", "seed_min", "seed_max"],
            [
                [
                    name,
                    budget,
                    *value.values(),
                    min(row["seeds"][budget]),
                    max(row["seeds"][budget]),
                ]
                for name, row in metrics["rows"].items()
                for budget, value in row["accuracy"].items()
            ],
        )
        for suffix in ("png", "pdf"):
            save_figure(figure, folder / f"differences.{suffix}")
        picture = Picture.of(figure, "Paired differences. Baselines are orange squares.")
        sections = [
            Section("Trained for one budget, evaluated at each", [self._matrix(), picture]),
            *self._differences(),
            Section("Method", _METHOD),
        ]
        lead = (
            f"{metrics['queries']} held-out queries with base rate {metrics['base_rate']:.3f}; "
            f"{counted(len(self.rows[0].accuracy), 'seed', 'seeds')}."
        )
        write_text(folder / "report.html", render_page("Sweep", sections, lead=[lead, *self.notes]))
        return folder / "report.html"


def _cell(value: Mapping[str, float], sign: str, strong: bool) -> Cell:
    mean, low, high = (f"{number:{sign}.3f}" for number in value.values())
    return Cell(mean, f"{low} to {high}", strong)
