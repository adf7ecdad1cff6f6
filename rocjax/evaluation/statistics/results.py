"""All that is measured on a data set, and its conversion to and from the dictionary of metrics.

The fields have the names and the order of metrics.json, so a new field appears there by itself.
One whose default is None is left out where it is None. With a graded target, each field
that is named for accuracy or the base rate holds a mean reward.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from pydantic import ConfigDict, TypeAdapter, ValidationError, with_config

from rocjax.evaluation.statistics.comparisons import Comparisons, Pair, Peak
from rocjax.evaluation.statistics.consistency import contradictions
from rocjax.evaluation.statistics.deployment import Deployment
from rocjax.evaluation.statistics.failures import Plateau
from rocjax.evaluation.statistics.findings import Finding
from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.methods import METHODS, Point
from rocjax.evaluation.statistics.migrations import current_metrics
from rocjax.evaluation.statistics.prediction import HeldOut, Limit
from rocjax.evaluation.statistics.steps import StepStatistics
from rocjax.evaluation.statistics.thresholds import FixedThreshold
from rocjax.pools import Pool
from rocjax.pools.targets import Target, number_format
from rocjax.support.errors import InputError
from rocjax.support.intervals import seeds_note

FORMAT_VERSION = 1
REFERENCES = ("pass_at_n", "pass_at_n_with_replacement", "majority_vote")
BEST_REWARD = "best_reward"
WITH_VERIFIER = ("bon", *(key for key in METHODS if key not in REFERENCES))
_SHARED = ("format_version", "rocjax_version", "settings", "oracles")  # with each group


def references_of(graded: bool) -> tuple[str, ...]:
    """The keys of `references`. For rewards, the best of N takes the place of pass@N."""
    return (*REFERENCES, BEST_REWARD) if graded else REFERENCES


@dataclass(frozen=True)
class Settings:
    """The arguments of `evaluate`, and the coverage of the intervals."""

    budgets: list[int]
    cap: int
    thresholds: list[float] | None
    seed: int
    bootstrap_level: float
    exact_level: float
    target_from: str | None = None  # as `Target.name` spells it, unless it is the labels
    reward_threshold: float | None = None
    step_threshold: float | None = None
    by: list[str] | None = None
    seeds_of: dict[str, list[str]] | None = None

    @property
    def target(self) -> Target:
        """What the figures measure."""
        return Target.of([], self.target_from or "labels")


@dataclass(frozen=True)
class PoolSize:
    """The number of responses to a query."""

    min: int
    median: float
    max: int


@dataclass(frozen=True)
class BudgetSupport:
    """How many pools hold fewer than `n` responses. It is supported unless most do."""

    n: int
    short_queries: int
    supported: bool


@dataclass(frozen=True)
class DataSummary:
    """What the pools are like, whichever verifier scores them."""

    queries: int
    responses: int
    base_rate: float
    mixed_queries: int
    pool_size: PoolSize
    looks_curated: bool
    budgets: list[BudgetSupport]
    votes_on: str | None
    distinct_queries: int | None = None  # if prompts repeat
    reward_range: list[float] | None = None
    labels_from_steps: bool | None = None
    shared_queries: int | None = None  # left out, as a verifier was trained on them


@dataclass(frozen=True)
class Auroc:
    """The mean AUROC of the queries with both classes, with its interval."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class VerifierStatistics:
    """What one score column achieves, or a row: the mean of `runs` that differ in their seed."""

    bon: list[Point]
    bon_with_replacement: list[Point]
    rs: list[Point]
    one_threshold_rs: list[Point]
    two_tier_rs: list[Point]
    capped_rs: list[Point]
    weighted_vote: list[Point]
    auroc: Auroc | None
    fixed_thresholds: list[FixedThreshold]
    held_out: dict[str, list[HeldOut]]
    limit: Limit | None  # These two are None only in a row that was stored without them.
    peak: Peak | None
    runs: list[str] = dataclasses.field(default_factory=list)

    @property
    def methods(self) -> dict[str, list[Point]]:
        """The curves, by method."""
        return {key: getattr(self, key) for key in WITH_VERIFIER}


@dataclass(frozen=True)
class SeedRows(Comparisons):
    """Every verifier in one row, alone or with its other seeds, and the rows against each other."""

    rows: dict[str, VerifierStatistics]


@dataclass(frozen=True)
class Accuracies:
    """Each row's BoN accuracy by labels that are not the target, on the queries that have them."""

    queries: int
    base_rate: float
    bon: dict[str, list[Point]]
    pass_at_n: list[Point]


@with_config(ConfigDict(extra="forbid", allow_inf_nan=False))  # for all that it holds too
@dataclass(frozen=True)
class Statistics:
    """Every verifier with every method at every budget. `references` use no verifier."""

    format_version: int
    rocjax_version: str
    settings: Settings
    data: DataSummary
    oracles: dict[str, str]
    verifiers: dict[str, VerifierStatistics]
    references: dict[str, list[Point]]
    comparisons: Comparisons
    deployment: Deployment | None = None
    findings: list[Finding] | None = None
    seeds: SeedRows | None = None
    true_accuracy: Accuracies | None = None  # if the target is not the labels
    above_threshold: Accuracies | None = None  # if rewards have a threshold
    steps: dict[str, StepStatistics] | None = None
    majority_vote: list[Point] | None = None  # without replacement, if a vote is fair
    shortcuts: dict[str, list[Point]] | None = None  # BoN by a trait of the responses alone
    plateaus: dict[str, Plateau] | None = None  # by row
    groups: dict[str, dict[str, "Statistics"]] | None = None  # by field and value

    @property
    def target(self) -> Target:
        """What the figures measure."""
        return self.settings.target

    @property
    def noun(self) -> str:
        """What the mean value of the selected responses is called."""
        return self.target.noun

    @property
    def spec(self) -> str:
        """The format in which that value is shown."""
        low, high = self.data.reward_range or (0, 1)
        return number_format(high - low or abs(high))

    @property
    def signed(self) -> str:
        """The format of a difference between two such values."""
        return f"+z{self.spec}"

    @property
    def ceiling(self) -> tuple[str, list[Point]]:
        """The name and the curve of Best-of-N with a perfect verifier."""
        if self.target.graded:
            return "best reward of N (oracle)", self.references[BEST_REWARD]
        return "pass@N (oracle)", self.references["pass_at_n"]

    @property
    def largest_supported(self) -> int:
        """The position of the largest budget that most pools support, or else of the smallest."""
        return max(sum(budget.supported for budget in self.data.budgets) - 1, 0)

    @property
    def compared(self) -> Comparisons:
        """The rows against each other."""
        return self.seeds or self.comparisons

    @property
    def in_detail(self) -> "Statistics":
        """These, or their single runs if the rows were stored with only BoN, RS and AUROC."""
        return replace(self, seeds=None) if self.seeds and not self.seeds.best else self

    @property
    def seeds_note(self) -> str:
        """What the rows' intervals count."""
        return seeds_note(len(row.runs) for row in self.rows().values())

    def yardsticks(self, *, shortcuts: bool = False) -> dict[str, list[Point]]:
        """The curves that need no verifier, by name, from a random pick to a perfect verifier."""
        rate, (oracle, perfect) = self.data.base_rate, self.ceiling
        curves = {"random pick": [Point(n, rate, rate, rate) for n in self.settings.budgets]}
        if self.majority_vote:
            curves["majority vote"] = self.majority_vote
        elif not self.verifiers:
            curves["majority vote, with replacement"] = self.references["majority_vote"]
        return curves | (self.shortcuts if shortcuts and self.shortcuts else {}) | {oracle: perfect}

    def row(self, name: str) -> VerifierStatistics:
        """A row of the main table, or one run of such a row."""
        if self.seeds and name in self.seeds.rows:
            return self.seeds.rows[name]
        return replace(self.verifiers[name], runs=[name])

    def rows(self) -> dict[str, VerifierStatistics]:
        """The rows of the main table, best first."""
        names = self._best_first(self.seeds.rows if self.seeds else self.verifiers)
        return {name: self.row(name) for name in names}

    def gap(self, first: str, second: str, n: int) -> Pair:
        """One row minus another, or one run minus another, at one budget."""
        for p in [*self.compared.pairs, *self.comparisons.pairs]:
            if (p.first, p.second, p.n) == (first, second, n):
                return p
            if (p.second, p.first, p.n) == (first, second, n):
                test = p.p_adjusted, p.significant
                return Pair(first, second, n, -p.difference, -p.high, -p.low, *test)
        raise InputError(f"{first!r} and {second!r} were not compared: one is a row of seeds.")

    def standings(self) -> list[str]:
        """The score columns by mean BoN accuracy over the budgets, best first."""
        return self._best_first(self.verifiers)

    def curve(self, name: str, method: str) -> list[Point]:
        """A method's point at each budget that it can spend, whether or not it uses a verifier."""
        return (self.row(name).methods | self.references)[method]

    @staticmethod
    def _best_first(found: dict[str, VerifierStatistics]) -> list[str]:
        return sorted(found, key=lambda name: -sum(point.accuracy for point in found[name].bon))


class Evaluated(Protocol):
    """What figures and reports need of an `Evaluation`."""

    @property
    def pools(self) -> Sequence[Pool]: ...
    @property
    def statistics(self) -> Statistics: ...
    @property
    def _measured(self) -> MeasuredPools: ...


_ADAPTER = TypeAdapter(Statistics)
_GROUPS = TypeAdapter(dict[str, dict[str, dict[str, dict[str, Any]]]])


def to_metrics(stats: Statistics) -> dict[str, Any]:
    """The dictionary that metrics.json holds. A group leaves out what it shares with the whole."""
    metrics = _ADAPTER.dump_python(stats, by_alias=True, exclude_defaults=True)
    for groups in metrics.get("groups", {}).values():
        for value, group in groups.items():
            distinct = {key: part for key, part in group.items() if key not in _SHARED}
            groups[value] = {"queries": group["data"]["queries"]} | distinct
    return metrics


def group_metrics(metrics: dict[str, Any], field: str, value: str) -> dict[str, Any]:
    """One group's part of the metrics, completed to those of a data set."""
    group = {key: part for key, part in metrics["groups"][field][value].items() if key != "queries"}
    return {key: metrics[key] for key in _SHARED} | group


def from_metrics(metrics: dict[str, Any], place: str = "") -> Statistics:
    """The inverse of `to_metrics`. It refuses unknown, missing and contradictory fields.

    An error names a field by its path, which for a group starts with `place`.
    """
    if not isinstance(metrics, dict) or not isinstance(metrics.get("verifiers"), dict):
        raise InputError("These are not the contents of a report's metrics.json.")
    if (version := metrics.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"metrics.json has format_version {version!r}, and this rocjax reads "
            f"{FORMAT_VERSION}. If a newer rocjax wrote it, upgrade."
        )
    try:
        stats = _ADAPTER.validate_python(current_metrics(metrics) | {"groups": None})
        stored = _GROUPS.validate_python({"groups": metrics.get("groups", {})})["groups"]
    except ValidationError as error:
        first = error.errors()[0]
        path = ".".join(map(str, first["loc"]))
        cause = "no such field" if first["type"] == "unexpected_keyword_argument" else first["msg"]
        raise InputError(f"metrics.json is damaged at {place}{path}: {cause}.") from None
    keys = references_of(stats.target.graded)
    if stats.target.graded != (stats.data.reward_range is not None):
        raise InputError(
            f"metrics.json contradicts itself: {place}data.reward_range and its target."
        )
    if odd := sorted(stats.references.keys() ^ set(keys)):
        cause = "it is missing" if odd[0] in keys else "no such field"
        raise InputError(f"metrics.json is damaged at {place}references.{odd[0]}: {cause}.")
    if fault := next(contradictions(to_metrics(stats)), None):
        raise InputError(f"metrics.json contradicts itself: {place}{fault}.")

    def group(field: str, value: str) -> Statistics:
        place = f"groups.{field}.{value}."
        found = from_metrics(group_metrics(metrics, field, value), place)
        if stored[field][value].get("queries") != found.data.queries:
            raise InputError(f"metrics.json contradicts itself: {place}queries and data.queries.")
        return found

    groups = {field: {value: group(field, value) for value in stored[field]} for field in stored}
    return replace(stats, groups=groups or None)
