"""`evaluate`, and the result that it returns."""

import dataclasses
import functools
import json
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rocjax.evaluation.report import summary
from rocjax.evaluation.report.contents import ReportContents
from rocjax.evaluation.report.csv_files import LONG_FORM, long_form
from rocjax.evaluation.report.folder import check_folder, write_folder
from rocjax.evaluation.report.page import Section
from rocjax.evaluation.statistics.failures import Failures, failures
from rocjax.evaluation.statistics.groups import check_fields, field_values, group_pools, members
from rocjax.evaluation.statistics.measure import measure
from rocjax.evaluation.statistics.measured import MeasuredPools, measured_pools
from rocjax.evaluation.statistics.results import (
    Settings,
    Statistics,
    from_metrics,
    group_metrics,
    to_metrics,
)
from rocjax.evaluation.statistics.selection import Steps, select_seeds, select_verifiers
from rocjax.evaluation.statistics.steps import with_combined_steps
from rocjax.pools import Pool
from rocjax.pools.overlap import without_seen_queries
from rocjax.pools.targets import Target, check_rewards
from rocjax.pools.views import mapped
from rocjax.selection.costs import Costs
from rocjax.support.errors import InputError, check_known
from rocjax.support.files import PathLike, claim_output
from rocjax.support.intervals import EXACT_LEVEL, LEVEL
from rocjax.support.tables import html_paragraphs
from rocjax.support.words import counted

if TYPE_CHECKING:
    import pandas

MAX_BUDGET = 10**9


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `evaluate` measured.

    Attributes:
        pools: The pools that were evaluated.
        metrics: The contents of metrics.json.
    """

    pools: Sequence[Pool]
    metrics: dict[str, Any]

    def __post_init__(self) -> None:
        # Stored metrics come with the whole file, of which they may have left out some queries.
        data = self.metrics.get("data") if isinstance(self.metrics, dict) else None
        if isinstance(data, dict) and data.get("shared_queries"):
            names = [*self.statistics.verifiers, *(self.statistics.steps or ())]
            object.__setattr__(self, "pools", without_seen_queries(self.pools, names))

    @functools.cached_property
    def statistics(self) -> Statistics:
        """The metrics as typed values, from which the figures and the report are made."""
        return from_metrics(self.metrics)

    def table(self) -> str:
        """Summarise the result for a terminal.

        Returns:
            Any warnings, Best-of-N accuracy by verifier and budget, which verifier leads and what
            to deploy, and then the table for any groups.
        """
        return summary.terminal_text(self.statistics)

    def __str__(self) -> str:
        return self.table()

    def __repr__(self) -> str:
        stats = self.statistics
        first, last = stats.settings.budgets[0], stats.settings.budgets[-1]
        verifiers = counted(len(stats.verifiers), "verifier", "verifiers")
        by = f", by {', '.join(map(repr, stats.groups))}" if stats.groups else ""
        return (
            f"<Evaluation: {stats.noun} of {verifiers} on {counted(stats.data.queries)}, "
            f"budgets {first} to {last}{by}>"
        )

    def _repr_html_(self) -> str:
        stats = self.statistics
        said = html_paragraphs([*summary.warnings(stats.findings), *summary.target_notes(stats)])
        return said + "".join(table.html() for table in summary.all_tables(stats))

    def to_frame(self) -> "pandas.DataFrame":
        """Give the results in long form, with one number and its interval in each row.

        Returns:
            A data frame with the columns `field` and `group` (both "all" for all queries),
            `queries`, `verifier`, `runs`, `method`, `n`, `measure`, `value`, `low` and `high`.
        """
        import pandas

        frame = pandas.DataFrame(long_form(self.statistics), columns=LONG_FORM)
        return frame.astype({"runs": "Int64", "n": "Int64"})

    def failures(self, verifier: str | None = None) -> Failures:
        """Set a verifier's wrong top picks beside their best correct rivals.

        Args:
            verifier: A score column, or a row of seeds for its first run; by default the best row.

        Returns:
            The picks, and how they differ in length, in the rarity of their answer and in each
            field of the responses. It prints as a table, and a notebook also shows examples.
        """
        stats = self.statistics
        name = next(iter(stats.rows()), "") if verifier is None else verifier
        check_known(name, [*stats.verifiers, *stats.rows()], f"{name!r} was not evaluated.")
        return failures(self.pools, self._measured, stats.row(name).runs[0], stats.settings.seed)

    def group(self, field: str, value: Any) -> "Evaluation":
        """Give one group's part of the result, to plot, print or save by itself.

        Args:
            field: One of the fields in `by`.
            value: The group, as the report names it.

        Returns:
            The group's pools and metrics.
        """
        fields, value = self.metrics.get("groups", {}), str(value)
        check_known(field, fields, f"There are no groups by {field!r}.")
        check_known(value, fields[field], f"{field} has no value {value!r}.")
        group = members(self._measured, field)[value]
        pools = mapped(lambda member: member.of(self.pools), group)
        metrics = group_metrics(self.metrics, field, value)
        return _evaluation(pools, metrics, group_pools(self._measured, group))

    @functools.cached_property
    def _measured(self) -> MeasuredPools:
        stats = self.statistics
        pools: MeasuredPools = _measured(self.pools, stats.settings)
        for name in stats.steps or ():
            pools, _ = with_combined_steps(pools, name)
        return pools

    def save(
        self,
        out: PathLike,
        *,
        title: str = "How the verifiers scale",
        note: str = "",
        queries: Sequence[str] = (),
        sections: Sequence[Section] = (),
        overwrite: bool = False,
    ) -> Path:
        """Write report.html, metrics.json, figures/ and tables/.

        An earlier report in `out` is replaced, and nothing else there is touched.

        Args:
            out: The folder.
            title: The page's heading.
            note: A paragraph under it, such as where the data came from.
            queries: The ids of the queries to draw. The page can show any other too.
            sections: Further sections, which follow the opening figure and table.
            overwrite: Also replace files of the report's names that no report wrote.

        Returns:
            The path of the page.
        """
        check_folder(out := Path(out), overwrite=overwrite)
        with claim_output(out, folder=True):
            report = ReportContents(self, list(dict.fromkeys(_as_list(queries))))
            metrics = json.dumps(self.metrics, indent=2, allow_nan=False) + "\n"
            files = {"metrics.json": metrics} | report.render(title, note, sections)
            write_folder(out, files, overwrite)
        return out / "report.html"


def evaluate(
    pools: Iterable[Pool],
    verifiers: Sequence[str] | None = None,
    *,
    budgets: Iterable[int] | None = None,
    cap: int = 25,
    thresholds: Iterable[float] | None = None,
    seed: int = 0,
    unit: str = "responses",
    prices: Mapping[str, float] | None = None,
    target_from: str | None = None,
    reward_threshold: float | None = None,
    step_threshold: float | None = None,
    by: Sequence[str] = (),
    seeds_of: Mapping[str, Sequence[str]] | None = None,
    keep_shared_queries: bool = False,
    rules: bool = True,
) -> Evaluation:
    """Measure how verifiers scale with the budget, query by query, and average over the queries.

    Args:
        pools: Pools with labels or rewards, and score columns. With answers and no scores, the
            result has the majority vote and pass@N. Of a lazy sequence, no text is kept.
        verifiers: The score columns and step scores to evaluate; by default all but the target.
        budgets: Numbers of samples; by default the powers of two up to the largest pool.
        cap: The most samples that capped RS draws with replacement, as in the paper. The rules that
            are compared for deployment draw up to the pools' median size, as a plan's do.
        thresholds: Scores at which to describe RS with one threshold, such as one chosen on other
            pools; by default the quartiles of each verifier's scores.
        seed: Seeds the simulations and the resampling. Exact accuracies do not depend on it.
        unit: What a deployed rule's cost counts: `responses`, or the generator's `tokens`.
        prices: What each verifier costs for one response, in `unit`, by name. The default is 0,
            or for a run on score columns the sum of their prices.
        target_from: What makes a response good: `labels`, `rewards`, `majority` or a score column.
            The default is labels, or else rewards.
        reward_threshold: The reward from which a response counts as correct, for ROC curves, AUROC
            and pass@N. Without it, a graded target has none of these.
        step_threshold: A step that scores at most this is called wrong, for an F1 beside the
            cross-validated one. The default is one half for probabilities.
        by: Fields for each of whose values everything is also measured. `base_rate` splits the
            queries at 1% as the paper does, and `base_rate:0.2,0.5` at those rates.
        seeds_of: Rows of the main table, by name, each with the verifiers that differ only in their
            seed. A name may be a pattern, such as `run-*`.
        keep_shared_queries: Also measure the queries on which one of the verifiers was trained. By
            default they are left out for all verifiers, and counted.
        rules: Search for the best rule to deploy at each budget, which takes most of the time.

    Returns:
        The result, which holds the metrics, prints as a summary and saves the report.

    Examples:
        >>> pool = Pool("q", labels=[0, 1, 0, 1, 0], scores={"judge": [0.9, 0.7, 0.7, 0.4, 0.1]})
        >>> round(evaluate([pool]).metrics["verifiers"]["judge"]["bon"][1]["accuracy"], 6)
        0.35
    """
    if isinstance(pools, list) or not isinstance(pools, Sequence):
        pools = list(pools)
    if not len(pools):
        raise InputError("There are no pools to evaluate.")
    if budgets is not None:
        budgets = sorted({_integer("A budget", n, 1, MAX_BUDGET) for n in budgets})
        if not budgets:
            raise InputError("Give at least one budget.")
    if thresholds is not None:
        thresholds = [float(threshold) for threshold in thresholds]
        if not thresholds or not all(map(math.isfinite, thresholds)):
            raise InputError(f"Thresholds must be one or more finite scores, not {thresholds}.")
    cap, seed = _integer("The cap", cap, 1, MAX_BUDGET), _integer("The seed", seed, 0, 2**63 - 1)
    target, fields = Target.of(pools, target_from), list(dict.fromkeys(_as_list(by)))
    check_reward_threshold(target, reward_threshold)
    check_fields(pools, fields)
    chosen, given = None if verifiers is None else _as_list(verifiers), len(pools)
    if not keep_shared_queries:
        stored = [
            name for name in {**pools[0].scores, **pools[0].step_scores} if name != target.column
        ]
        pools = without_seen_queries(pools, stored if chosen is None else chosen)
    check_rewards(pools, target)
    settings = Settings(
        *(budgets or [], cap, thresholds, seed, LEVEL, EXACT_LEVEL),
        target_from=None if target.kind == "labels" else target.name,
        reward_threshold=_finite("The reward threshold", reward_threshold),
        step_threshold=_finite("The step threshold", step_threshold),
        by=fields or None,
    )
    measured, names, steps = select_verifiers(_measured(pools, settings), chosen, target)
    if step_threshold is not None and not steps:
        raise InputError("--step-threshold needs step scores, and none are evaluated.")
    patterns = {row: _as_list(runs) for row, runs in (seeds_of or {}).items()}
    settings = dataclasses.replace(
        settings,
        budgets=budgets or [2**i for i in range(max(map(len, measured)).bit_length())],
        seeds_of=select_seeds(patterns, names, steps) or None,
    )
    costs = Costs.of(measured, names, unit, _with_step_prices(prices or {}, steps, measured))
    metrics = to_metrics(measure(measured, names, settings, costs, steps, rules))
    if len(pools) < given:
        metrics["data"]["shared_queries"] = given - len(pools)
    return _evaluation(pools, metrics, measured)


def check_reward_threshold(target: Target, threshold: float | None) -> None:
    """Stop at a threshold that would be ignored."""
    if threshold is not None and not target.graded:
        raise InputError(
            f"--reward-threshold needs a graded target, but the target is {target.name}. Choose "
            "another with --target-from."
        )


def _measured(pools: Sequence[Pool], settings: Settings) -> MeasuredPools:
    fields = functools.partial(field_values, fields=settings.by or ())
    return measured_pools(pools, settings.target, settings.reward_threshold, fields)


def _evaluation(
    pools: Sequence[Pool], metrics: dict[str, Any], measured: MeasuredPools
) -> Evaluation:
    result = Evaluation(pools, metrics)
    vars(result)["_measured"] = measured  # so that a report does not read the text again
    return result


def _with_step_prices(
    prices: Mapping[str, float], steps: Steps, pools: MeasuredPools
) -> dict[str, float]:
    """Each way of combining a verifier's steps costs what that verifier costs."""
    combined = {
        column: prices[name]
        for name in steps.keys() & prices.keys()
        for column in steps[name].combined.values()
    }
    return combined | {n: p for n, p in prices.items() if n in pools[0].scores or n not in steps}


def _finite(what: str, value: Any) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return None if value is None else float(value)


def _integer(what: str, value: Any, low: int, high: int) -> int:
    if not (isinstance(value, numbers.Real) and low <= value <= high and value % 1 == 0):  # type: ignore[operator]
        raise InputError(f"{what} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def _as_list(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
