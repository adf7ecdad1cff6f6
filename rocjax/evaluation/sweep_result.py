"""A sweep's result: the matrix of trained-for against evaluated-at budget."""

import dataclasses
import functools
import html
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rocjax.evaluation.figures.column import Ax
from rocjax.evaluation.figures.style import save_figure
from rocjax.evaluation.report import sweep as report
from rocjax.evaluation.report.page import Picture, Section, render_page
from rocjax.evaluation.statistics.findings import Finding, check_data
from rocjax.pools import Pool
from rocjax.pools.splits import query_groups
from rocjax.pools.targets import Target, number_format
from rocjax.support.errors import check_known
from rocjax.support.files import PathLike, write_json, write_text
from rocjax.support.intervals import (
    UNBOUNDED,
    Interval,
    mean_interval,
    paired_interval,
    paired_seeds_interval,
    seeds_interval,
)
from rocjax.support.tables import Cell, Table, interval_cell, write_csv
from rocjax.support.words import counted, printable

if TYPE_CHECKING:
    import pandas

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class SweepRow:
    """One compared verifier.

    Attributes:
        objective: What it was trained with.
        variant: The name of its variant, if the sweep has any.
        setting: Its other values in the grid.
        is_baseline: Whether its objective is other than a budget's smooth accuracy.
        accuracy: `[seeds, queries, budgets]`: the accuracy, or the mean of the result's target.
        scores: `[seeds, responses, budgets]`, of the held-out pools end to end.
        choices: The run, tuned settings and step behind each budget, fold and seed, with the
            validation accuracy that chose them.
    """

    objective: str
    variant: str
    setting: str
    is_baseline: bool
    accuracy: NDArray[np.float64]
    scores: NDArray[np.float32]
    choices: Sequence[Mapping[str, Any]]

    def __repr__(self) -> str:
        return f"<SweepRow {self.name!r}: {counted(len(self.accuracy), 'seed', 'seeds')}>"

    @property
    def name(self) -> str:
        return " ".join(filter(None, (self.objective, self.variant, self.setting)))


@dataclasses.dataclass(frozen=True, eq=False)
class SweepResult:
    """The rows of a sweep, evaluated at `budgets` on the held-out `pools`, with any caveats.

    Attributes:
        budgets: Where the rows are evaluated.
        rows: The compared verifiers.
        pools: The held-out pools.
        notes: What a reader of the matrix should know.
        target: What is measured. Unless that is labels, every accuracy of this result is a mean
            reward, or an agreement with the majority, as `target.noun` says.
        on_labels: Under a proxy target, the same verifiers' true accuracies on the held-out pools
            that have labels, if there are any.
    """

    budgets: Sequence[str]
    rows: Sequence[SweepRow]
    pools: Sequence[Pool]
    notes: Sequence[str] = ()
    target: Target = dataclasses.field(default_factory=Target)
    on_labels: "SweepResult | None" = None

    def __repr__(self) -> str:
        return (
            f"<SweepResult: the {self.target.noun} of {counted(len(self.rows), 'row', 'rows')} at "
            f"{', '.join(self.budgets)}, on {counted(len(self.pools))}>"
        )

    def _repr_html_(self) -> str:
        parts = [f"<p>{html.escape(text)}</p>" for text in (*self._statement, *self.notes)]
        parts.append(self._matrix.html())
        if true := self.on_labels:
            parts += [f"<p>{true._true_title}</p>", true._matrix.html()]
        return "".join(parts)

    def row(self, name: str) -> SweepRow:
        """Look up one compared verifier.

        Args:
            name: Its objective, variant and setting, as the report writes them.

        Returns:
            The row, with its accuracies, scores and choices.
        """
        rows = {row.name: row for row in self.rows}
        check_known(name, rows, f"The sweep has no row {name!r}.")
        return rows[name]

    def accuracy(self, name: str, *, seeds: bool = False) -> Interval:
        """Give a row's accuracy at each budget.

        Args:
            name: The row's name.
            seeds: Whether the interval includes the variation between seeds, beside that between
                queries.

        Returns:
            The mean and its 95% interval, each `[budgets]`.
        """
        accuracy = self.row(name).accuracy
        if seeds:
            return seeds_interval(accuracy, **self._options)
        return mean_interval(accuracy.mean(0), **self._options)

    def difference(self, name: str, other: str, *, seeds: bool = False) -> Interval:
        """Subtract one row from another at each budget, paired by query.

        Args:
            name: The row to subtract from.
            other: The row to subtract.
            seeds: Whether to pair by seed too, and include the variation between seeds.

        Returns:
            The mean difference and its 95% interval, each `[budgets]`.
        """
        first, second = self.row(name).accuracy, self.row(other).accuracy
        if seeds:
            return paired_seeds_interval(first, second, **self._options)
        return paired_interval(first.mean(0), second.mean(0), **self._options)

    @functools.cached_property
    def _options(self) -> dict[str, Any]:
        """The keywords of every interval."""
        bounds = {"bounds": UNBOUNDED} if self.target.graded else {}
        return {"groups": query_groups(self.pools)} | bounds

    @functools.cached_property
    def _findings(self) -> list[Finding]:
        return check_data(self.pools, target=self.target)

    @functools.cached_property
    def _accuracies(self) -> dict[str, Interval]:
        return {row.name: self.accuracy(row.name) for row in self.rows}

    @functools.cached_property
    def _gaps(self) -> dict[str, dict[str, Interval]]:
        return {
            row.name: {r.name: self.difference(row.name, r.name) for r in self._rivals(row)}
            for row in self.rows
        }

    @functools.cached_property
    def _base_rate(self) -> float:
        return float(np.mean([self.target.values(pool).mean() for pool in self.pools]))

    @functools.cached_property
    def metrics(self) -> dict[str, Any]:
        """What `metrics.json` holds."""
        rows = {
            row.name: {
                "accuracy": self._by_budget(self._accuracies[row.name]),
                "seeds": dict(zip(self.budgets, row.accuracy.mean(1).T.tolist(), strict=True)),
                "minus": {name: self._by_budget(gap) for name, gap in self._gaps[row.name].items()},
                "choices": list(row.choices),
            }
            for row in self.rows
        }
        data: dict[str, Any] = {"queries": len(self.pools), "base_rate": self._base_rate}
        if self.target.kind != "labels":
            data |= {"target": self.target.name, "measure": self.target.noun}
        if self.on_labels:
            data["true_queries"] = len(self.on_labels.pools)
            data["true_base_rate"] = self.on_labels._base_rate
            for name, own in self.on_labels.metrics["rows"].items():
                rows[name] |= {"true_accuracy": own["accuracy"], "true_minus": own["minus"]}
        if self._findings:
            data["findings"] = [
                {"kind": own.kind, "message": own.message, "advice": own.advice}
                for own in self._findings
            ]
        return {"format": 1, **data, "notes": list(self.notes), "rows": rows}

    def _rivals(self, row: SweepRow) -> Iterator[SweepRow]:
        """The baselines with the same other settings, and the same row of the first variant."""
        alike = [other for other in self.rows if other.setting == row.setting]
        own_baselines = any(o.is_baseline and o.variant == row.variant for o in alike)
        for other in alike:
            baseline = other.is_baseline and (other.variant == row.variant or not own_baselines)
            first = other.variant == self.rows[0].variant and other.objective == row.objective
            if other is not row and (baseline or first):
                yield other

    def _by_budget(self, interval: Interval) -> dict[str, dict[str, float | None]]:
        """One query's reward has no bounds, and JSON has no infinity."""
        return {
            budget: {
                name: value if math.isfinite(value) else None
                for name, value in zip(Interval._fields, values, strict=True)
            }
            for budget, values in zip(self.budgets, np.transpose(interval).tolist(), strict=True)
        }

    def table(self) -> str:
        """The matrix, for a terminal. Under a proxy target, the true accuracies follow it."""
        lines = [*map(printable, self._statement), self._matrix.text()]
        if true := self.on_labels:
            lines += ["", true._true_title, true.table()]
        return "\n".join(lines)

    @property
    def _statement(self) -> list[str]:
        """What the figures are, unless they are accuracies."""
        if self.target.is_proxy:
            return [report.proxy_note(self.target)]
        return ["The figures are expected rewards."] if self.target.graded else []

    @property
    def _true_title(self) -> str:
        return f"True accuracy, on the {counted(len(self.pools))} with labels"

    @functools.cached_property
    def _spec(self) -> str:
        spans = (np.ptp(self.target.values(pool)) for pool in self.pools if self.target.graded)
        return number_format(max(spans, default=1))

    @functools.cached_property
    def _matrix(self) -> Table:
        best = np.max([found.mean for found in self._accuracies.values()], axis=0)
        rows = [
            [name, *_cells(found, self._spec, found.mean == best)]
            for name, found in self._accuracies.items()
        ]
        caption = (
            f"{self.target.noun.capitalize()}, with 95% intervals. The best of each column is bold."
        )
        return Table(["trained with", *self.budgets], rows, " ".join([caption, *self._statement]))

    def _gap_table(self, rival: str) -> Table:
        gaps = {name: rivals[rival] for name, rivals in self._gaps.items() if rival in rivals}
        rows = [
            [name, *_cells(gap, f"+{self._spec}", gap.low * gap.high > 0)]
            for name, gap in gaps.items()
        ]
        caption = f"Difference in {self.target.noun}. Bold: the interval excludes 0."
        return Table(["trained with", *self.budgets], rows, caption)

    def _long_form(self) -> Iterator[list[Any]]:
        """A line for each row and budget: the mean, its interval, and the range of its seeds."""
        for row in self.rows:
            seeds = row.accuracy.mean(1)
            values = np.transpose([*self._accuracies[row.name], seeds.min(0), seeds.max(0)])
            for budget, numbers in zip(self.budgets, values.tolist(), strict=True):
                yield [row.name, budget, *numbers]

    def to_frame(self) -> "pandas.DataFrame":
        """Give the matrix in long form, with one number and its interval in each row.

        Returns:
            A data frame with the columns `trained_with`, `evaluated_at`, `measure`, `value`, `low`,
            `high`, `seed_min` and `seed_max`. The measure is accuracy, reward or agreement, or
            beside a proxy target true accuracy.
        """
        import pandas

        parts = {self.target.noun: self, "true accuracy": self.on_labels}
        rows = [
            [name, budget, measure, *values]
            for measure, result in parts.items()
            if result
            for name, budget, *values in result._long_form()
        ]
        names = ["trained_with", "evaluated_at", "measure", "value", "low", "high"]
        return pandas.DataFrame(rows, columns=[*names, "seed_min", "seed_max"])

    def figure(self, against: str | None = None, *, ax: Ax = None) -> Figure:
        """Plot each row's paired difference from one row.

        Args:
            against: That row's name. The default is the best baseline.
            ax: Matplotlib axes to draw in, one for each of the first budgets. The default is a new
                figure with all budgets.

        Returns:
            A Matplotlib figure.
        """
        baselines = [row for row in self.rows if row.is_baseline] or self.rows[:1]
        against = against or max(baselines, key=lambda row: row.accuracy.mean()).name
        gaps = [(r.name, r.is_baseline, self.difference(r.name, against)) for r in self.rows]
        return report.plot_gaps(self.budgets, gaps, against, self.target.noun, ax)

    def save(self, out: PathLike) -> Path:
        """Write the report, its figure, `matrix.csv`, `matrix.tex` and `metrics.json`.

        Args:
            out: The folder to write in.

        Returns:
            The report's path.
        """
        folder, figure, true = Path(out), self.figure(), self.on_labels
        write_json(folder / "metrics.json", self.metrics)
        write_text(folder / "matrix.tex", self._matrix.latex())
        header = ["trained_with", "evaluated_at", self.target.noun, "low", "high"]
        header, lines = [*header, "seed_min", "seed_max"], list(self._long_form())
        if true:
            header += ["true_accuracy", "true_low", "true_high"]
            lines = [a + b[2:5] for a, b in zip(lines, true._long_form(), strict=True)]
        write_csv(folder / "matrix.csv", header, lines)
        for suffix in ("png", "pdf"):
            save_figure(figure, folder / f"differences.{suffix}")
        mean = "base rate" if self.target.kind == "labels" else f"mean {self.target.noun}"
        size = (
            f"{len(self.pools)} held-out queries with {mean} {self._base_rate:{self._spec}}; "
            f"{counted(len(self.rows[0].accuracy), 'seed', 'seeds')}."
        )
        warnings = [f"Warning: {finding}" for finding in self._findings]
        for warning in warnings:
            log.warning("%s", printable(warning))
        picture = Picture.of(
            figure, "Paired differences, with 95% intervals. Baselines are squares."
        )
        sections = [Section("Trained for one budget, evaluated at each", [self._matrix, picture])]
        sections += [Section(true._true_title, [true._matrix])] if true else []
        for rival in dict.fromkeys(rival for rivals in self._gaps.values() for rival in rivals):
            tables = [result._gap_table(rival) for result in (self, true) if result]
            sections.append(Section(f"Minus {rival}, paired by query", tables))
        sections.append(Section("Method", report.METHOD))
        lead = [*warnings, size, *self.notes, *self._statement]
        write_text(folder / "report.html", render_page("Sweep", sections, lead=lead))
        return folder / "report.html"


def _cells(interval: Interval, spec: str, bold: Any) -> list[Cell]:
    values = zip(*interval, bold, strict=True)
    return [
        interval_cell(mean, low, high, spec, strong=strong) for mean, low, high, strong in values
    ]
