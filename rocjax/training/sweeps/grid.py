"""What a sweep compares, and what it tunes. Imports no JAX."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from rocjax.support.errors import InputError
from rocjax.support.files import PathLike
from rocjax.support.settings import check_options, from_mapping, option, read_mapping
from rocjax.training.config import Config

START = "start"
"""The variant's name in the row of the shared start."""


class Arm(NamedTuple):
    """One compared combination, with a config for each combination of the tuned settings.

    `written` holds its settings but the tuned ones, as the user gave them.
    """

    variant: str
    setting: str
    configs: list[Config]
    written: Mapping[str, object]

    @property
    def name(self) -> str:
        return f"{self.configs[0].objective} {self.variant} {self.setting}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sweep:
    """A grid of runs. Every combination of a variant and the `grid` is a row of the report.

    Attributes:
        train: Settings of `Config` that all runs share.
        grid: Settings to compare, each with its values.
        variants: Named groups of settings to compare. Each is also compared with the first.
        tune: Settings to choose on validation data. Every row tries all their combinations.
        seeds: Each run is repeated with each.
        budgets: Where to evaluate. The default is every budget that is trained for.
        folds: Cross-validate by query, with this many folds.
        keep_runs: Store each run's folder, and not only its held-out scores.
        start: Settings, over those of `train`, of one run from whose best weights all others
            continue. It is trained once for each fold, with the first seed, and is a row too.
    """

    train: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    grid: Mapping[str, list[Any]] = dataclasses.field(default_factory=dict)
    variants: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    tune: Mapping[str, list[Any]] = dataclasses.field(default_factory=dict)
    seeds: tuple[int, ...] = (0,)
    budgets: tuple[str, ...] = ()
    folds: int | None = option(None, "folds of cross-validation", least=2)
    keep_runs: bool = True
    start: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        check_options(self)
        for name, values in [*self.grid.items(), *self.tune.items(), ("seeds", self.seeds)]:
            if not values or len(set(map(repr, values))) < len(values):
                raise InputError(f"{name} needs at least one value, and none twice.")
        if "seed" in set(self.train).union(self.start, *self._varied()):
            raise InputError("A sweep lists its seeds under the top-level key `seeds`.")
        if "objective" in self.tune:
            raise InputError("Objectives are compared, not tuned: list them under `grid`.")
        if "target_from" in self.tune:
            raise InputError("Targets are compared, not tuned: list them under `grid`.")
        for first, second in itertools.combinations(self._varied(), 2):
            if both := first & second:
                raise InputError(f"{min(both)} may be in only one of grid, tune and variants.")
        if self.start:
            if fixed := {"model", "init"} & set(self.start).union(*self._varied()):
                raise InputError(f"All runs share the start's {min(fixed)}: set it under `train`.")
            if START in self.variants:
                raise InputError(f"The shared start's row is called {START}, so no variant can be.")
        for seed in self.seeds:
            Config(seed=seed)
        self._arms()
        self._start_arms()

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a TOML, YAML or JSON file.

        Args:
            path: The file, whose suffix gives its format.

        Returns:
            The sweep that the file describes.
        """
        return from_mapping(cls, read_mapping(path), path)

    def _arms(self) -> list[Arm]:
        arms = []
        for variant, settings in (self.variants or {"": {}}).items():
            for point in _combinations(self.grid):
                written = {**self.train, **settings, **point}
                configs = [Config._of(written | tuned, "a run") for tuned in self._tunings()]
                setting = words({key: value for key, value in point.items() if key != "objective"})
                arms.append(Arm(variant, setting, configs, written))
        return arms

    def _start_arms(self) -> list[Arm]:
        """The arm of the shared start, if there is one."""
        written = {**self.train, **self.start}
        return [Arm(START, "", [Config._of(written, "start")], written)] if self.start else []

    def _tunings(self) -> list[dict[str, Any]]:
        return _combinations(self.tune)

    def _varied(self) -> list[set[str]]:
        """The settings that the grid, the tuning and the variants vary."""
        return [{*self.grid}, {*self.tune}, set().union(*self.variants.values())]


def words(settings: Mapping[str, object]) -> str:
    """Settings as they stand in the name of a row or a run."""
    return " ".join(f"{key}={value}" for key, value in settings.items())


def _combinations(lists: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
