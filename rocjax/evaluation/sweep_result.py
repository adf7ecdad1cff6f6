"""A sweep's result: the matrix of trained-for against evaluated-at budget."""

import dataclasses
import functools
import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rocjax.evaluation.figures.column import Ax, figure_of, panels
from rocjax.evaluation.figures.style import safe_label, save_figure, series_style
from rocjax.evaluation.report.page import Picture, Section
from rocjax.evaluation.result import Evaluation, evaluate
from rocjax.evaluation.statistics.findings import check_data
from rocjax.evaluation.statistics.measured import measured_pools
from rocjax.evaluation.sweep_scores import POOLS, ScoredSweep
from rocjax.pools import Pool
from rocjax.pools.score_notes import with_score_note
from rocjax.pools.splits import query_groups
from rocjax.pools.targets import Target, number_format, proxy_note
from rocjax.pools.views import mapped
from rocjax.support.errors import check_known
from rocjax.support.files import PathLike, write_json, write_text
from rocjax.support.intervals import (
    UNBOUNDED,
    Interval,
    paired_seeds_interval,
    seeds_interval,
    seeds_note,
)
from rocjax.support.tables import Cell, Table, html_paragraphs, interval_cell, write_csv
from rocjax.support.words import counted, printable

if TYPE_CHECKING:
    import pandas

log = logging.getLogger(__name__)

_METHOD = (
    "A verifier trained for a budget has one checkpoint and one tuned setting, chosen on "
    "validation pools at that budget, or by the mean over heads. A baseline has its own for each "
    "budget, unless the setting select chooses for all. bon is without replacement. rs takes a "
    "threshold from each query's scores, which cannot be deployed. crs has one threshold, set to "
    "the mean cost from the held-out scores without their labels; ties can leave part unspent."
)


@dataclasses.dataclass(frozen=True, eq=False)
class SweepRow:
    """One compared verifier.

    Attributes:
        objective: What it was trained with.
        variant: The name of its variant, if the sweep has any.
        setting: Its other values in the grid.
        is_baseline: Whether its objective is for no budget.
        accuracy: `[seeds, queries, budgets]`: the accuracy, or the mean of the result's target.
        scores: `[seeds, responses, budgets]`, of the held-out pools end to end.
        choices: The run, tuned settings and step behind each budget, fold and seed, with the
            validation accuracy that chose them.
        reads: The score columns that its verifiers read.
    """

    objective: str
    variant: str
    setting: str
    is_baseline: bool
    accuracy: NDArray[np.float64]
    scores: NDArray[np.float32]
    choices: Sequence[Mapping[str, Any]]
    reads: Sequence[str] = ()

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
        main_budget: `evaluation` has each row's runs as they were chosen for this one of the
            budgets. A sweep takes its largest. The default is the last.
        reward_threshold: The reward from which `evaluation` counts a response as correct.
    """

    budgets: Sequence[str]
    rows: Sequence[SweepRow]
    pools: Sequence[Pool]
    notes: Sequence[str] = ()
    target: Target = dataclasses.field(default_factory=Target)
    on_labels: "SweepResult | None" = None
    main_budget: str | None = None
    reward_threshold: float | None = None

    def __repr__(self) -> str:
        return (
            f"<SweepResult: the {self.target.noun} of {counted(len(self.rows), 'row', 'rows')} at "
            f"{', '.join(self.budgets)}, on {counted(len(self.pools))}>"
        )

    def _repr_html_(self) -> str:
        tables = (table.html() for table in self._matrices)
        return html_paragraphs([*self._statement, *self.notes]) + "".join(tables)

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

    def accuracy(self, name: str, *, seeds: bool = True) -> Interval:
        """Give a row's accuracy at each budget.

        Args:
            name: The row's name.
            seeds: Whether the interval includes the variation between seeds, beside that between
                queries.

        Returns:
            The mean and its 95% interval, each `[budgets]`.
        """
        return seeds_interval(self._by_seed(name, seeds), **self._options)

    def difference(self, name: str, other: str, *, seeds: bool = True) -> Interval:
        """Subtract one row from another at each budget, paired by query.

        Args:
            name: The row to subtract from.
            other: The row to subtract.
            seeds: Whether the interval includes the variation between seeds.

        Returns:
            The mean difference and its 95% interval, each `[budgets]`.
        """
        first, second = self._by_seed(name, seeds), self._by_seed(other, seeds)
        return paired_seeds_interval(first, second, **self._options)

    def _by_seed(self, name: str, seeds: bool) -> NDArray[np.float64]:
        accuracy = self.row(name).accuracy
        return accuracy if seeds else accuracy.mean(0, keepdims=True)

    @functools.cached_property
    def evaluation(self) -> Evaluation:
        """The ordinary evaluation of the stored scores, with a row for each row of the sweep."""
        scores = self._scores
        return evaluate(
            self._scored_pools,
            scores.columns,
            seeds_of=scores.seeds_of,
            target_from=scores.target_from,
            reward_threshold=scores.reward_threshold,
            rules=False,
        )

    @functools.cached_property
    def _main(self) -> int:
        return list(self.budgets).index(self.main_budget or self.budgets[-1])

    @functools.cached_property
    def _scores(self) -> ScoredSweep:
        seeds_of, notes = {}, list(self.notes)
        for row in self.rows:
            seeds = dict.fromkeys(c["seed"] for c in row.choices) or range(len(row.scores))
            seeds_of[row.name] = [f"{row.name} seed={seed}" for seed in seeds]
        if varying := [row.name for row in self.rows if np.ptp(row.scores, axis=-1).any()]:
            notes.append(
                f"At every N, the curves have {', '.join(varying)} as validation chose them for "
                f"{self.budgets[self._main]}. Only the sweep's matrix chooses anew for each budget."
            )
        return ScoredSweep(Path(POOLS), seeds_of, self.target.name, self.reward_threshold, notes)

    @functools.cached_property
    def _scored_pools(self) -> Sequence[Pool]:
        ends, uses = np.cumsum([0, *map(len, self.pools)]), Counter(pool.id for pool in self.pools)

        def scored(at: int) -> Pool:
            pool, columns = self.pools[at], {}
            for row in self.rows:
                by_seed = row.scores[:, ends[at] : ends[at + 1], self._main]
                for column, scores in zip(self._scores.seeds_of[row.name], by_seed, strict=True):
                    columns[column], trained_for = scores, None if at else row.objective
                    pool = with_score_note(pool, column, reads=row.reads, trained_for=trained_for)
            # Folds may join files whose ids overlap, but a pool file needs distinct ones.
            name = pool.id if uses[pool.id] == 1 else f"{pool.id} ({at})"
            return dataclasses.replace(pool, id=name, scores={**pool.scores, **columns})

        return mapped(scored, range(len(self.pools)))

    @functools.cached_property
    def _options(self) -> dict[str, Any]:
        """The keywords of every interval."""
        bounds = {"bounds": UNBOUNDED} if self.target.graded else {}
        return {"groups": query_groups(self.pools)} | bounds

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
            for name, true in self.on_labels.metrics["rows"].items():
                rows[name] |= {"true_accuracy": true["accuracy"], "true_minus": true["minus"]}
        if findings := check_data(measured_pools(self.pools, self.target), [], self.target):
            data["findings"] = [
                {"kind": found.kind, "message": found.message, "advice": found.advice}
                for found in findings
            ]
        return {"format": 1, **data, "notes": list(self.notes), "rows": rows}

    def _rivals(self, row: SweepRow) -> Iterator[SweepRow]:
        """The baselines with its settings, its row of the first variant, and a shared start."""
        start = self.rows[-1]
        yield from [start] if start.variant == "start" and start is not row else []
        alike = [other for other in self.rows if other.setting == row.setting]
        has_baselines = any(o.is_baseline and o.variant == row.variant for o in alike)
        for other in alike:
            baseline = other.is_baseline and (other.variant == row.variant or not has_baselines)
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
        lines = [*map(printable, self._statement), _with_intervals(self._matrix())]
        if true := self.on_labels:
            lines += ["", true._true_title, _with_intervals(true._matrix())]
        return "\n".join([*lines, self._seeds_note])

    @property
    def _statement(self) -> list[str]:
        """What the figures are, unless they are accuracies."""
        if self.target.is_proxy:
            return [proxy_note(self.target)]
        return ["The figures are expected rewards."] if self.target.graded else []

    @property
    def _seeds_note(self) -> str:
        return seeds_note([len(row.accuracy) for row in self.rows])

    @property
    def _true_title(self) -> str:
        return f"True accuracy, on the {counted(len(self.pools))} with labels"

    @functools.cached_property
    def _spec(self) -> str:
        spans = (np.ptp(self.target.values(pool)) for pool in self.pools if self.target.graded)
        return number_format(max(spans, default=1))

    @property
    def _matrices(self) -> list[Table]:
        true = self.on_labels
        return [self._matrix(), *([true._matrix(true._true_title)] if true else [])]

    def _matrix(self, title: str = "") -> Table:
        rows = [[name, *_cells(found, self._spec)] for name, found in self._accuracies.items()]
        caption = f"{title or self.target.noun.capitalize()}, with 95% intervals."
        caption = " ".join([caption, self._seeds_note, *self._statement])
        return Table(["trained with", *self.budgets], rows, caption)

    def _gap_table(self) -> Table:
        rows = [
            [name, rival, *_cells(gap, f"+z{self._spec}", signed=True)]
            for name, rivals in self._gaps.items()
            for rival, gap in rivals.items()
        ]
        caption = (
            f"Differences in {self.target.noun}, paired by query and seed. Bold: the 95% interval "
            "excludes 0, with no adjustment for the number of comparisons."
        )
        return Table(["trained with", "minus", *self.budgets], rows, caption, prose=(0, 1))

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
        labels = [safe_label(row.name, 24, lines=3) for row in self.rows]
        gaps = [np.transpose(self.difference(row.name, against)) for row in self.rows]
        height = 0.75 + len(labels) * (0.04 + 0.11 * max(len(x.splitlines()) for x in labels))
        with panels(ax, len(self.budgets), height=height) as drawn:
            for column, axes in enumerate(drawn):
                for place, (row, gap) in enumerate(zip(self.rows, gaps, strict=True)):
                    mean, low, high = gap[column]
                    style = series_style(int(row.is_baseline))
                    axes.errorbar(mean, place, xerr=[[mean - low], [high - mean]], **style)
                axes.axvline(0, color="black", linewidth=0.8)
                axes.locator_params(axis="x", nbins=4)
                axes.set_title(f"evaluated at {self.budgets[column]}")
                axes.set_yticks(range(len(labels)), labels)
                axes.set_ylim(len(labels) - 0.5, -0.5)
            label = f"{self.target.noun} minus that of {against}"
            drawn[-1].set_xlabel(safe_label(label, 34, lines=4))
        return figure_of(drawn)

    def save(self, out: PathLike) -> Path:
        """Write the scored pools, the evaluation's report, and the matrix with its figure.

        Args:
            out: The folder to write in.

        Returns:
            The report's path.
        """
        folder, figure, true = Path(out), self.figure(), self.on_labels
        write_json(folder / "metrics.json", self.metrics)
        write_text(folder / "matrix.tex", self._matrix().latex())
        header = ["trained_with", "evaluated_at", self.target.noun, "low", "high"]
        header, lines = [*header, "seed_min", "seed_max"], list(self._long_form())
        if true:
            header += ["true_accuracy", "true_low", "true_high"]
            lines = [a + b[2:5] for a, b in zip(lines, true._long_form(), strict=True)]
        write_csv(folder / "matrix.csv", header, lines)
        for suffix in ("png", "pdf"):
            save_figure(figure, folder / f"differences.{suffix}")
        scores = dataclasses.replace(self._scores, file=folder / POOLS)
        scores.save(self._scored_pools)
        picture = Picture.of(
            figure, "Paired differences with 95% intervals. Baselines are squares."
        )
        gaps = [Section("Each difference", [self._gap_table()])] * any(self._gaps.values())
        section = Section(
            "Trained for one budget, evaluated at each", [*self._matrices, picture, _METHOD, *gaps]
        )
        evaluation, note = self.evaluation, " ".join(scores.notes)
        for name in ("report.html", "metrics.json"):  # These are the sweep's, whoever wrote them.
            (folder / name).unlink(missing_ok=True)
        page = evaluation.save(folder, title="Sweep", note=note, sections=[section])
        write_json(folder / "metrics.json", self.metrics)  # in place of the evaluation's
        for found in self.metrics.get("findings", ()):
            log.warning("Warning: %s", printable(f"{found['message']} {found['advice']}"))
        return page


def _with_intervals(matrix: Table) -> str:
    rows = [[name, *(f"{c.text} ({c.detail})" for c in cells)] for name, *cells in matrix.cells()]
    return dataclasses.replace(matrix, rows=rows).text()


def _cells(interval: Interval, spec: str, *, signed: bool = False) -> list[Cell]:
    return [
        interval_cell(mean, low, high, spec, strong=signed and low * high > 0)
        for mean, low, high in zip(*interval, strict=True)
    ]
