"""A plan: the verifier and the rule to deploy, and what to expect of them."""

import dataclasses
import logging
import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from rocjax.pools.targets import Target
from rocjax.selection.answers import WHOLE_RESPONSE
from rocjax.selection.rule import Rule, is_scored
from rocjax.support.errors import InputError
from rocjax.support.files import PathLike, read_json, refuse_existing, write_json
from rocjax.support.tables import Table
from rocjax.support.words import counted, printable

if TYPE_CHECKING:  # imported where used, because it brings SciPy and Matplotlib along
    from rocjax.evaluation import Interval
    from rocjax.sampling.plan_file import StoredPlan

_FORMAT = 4
_INTERVALS = ("accuracy", "cost", "fitted_accuracy", "total_cost", "gain", "true_accuracy")


@dataclasses.dataclass(frozen=True)
class Plan:
    """A recommendation. Each interval is `(mean, low, high)`, at 95% over queries.

    Unless `target_from` is `labels`, `accuracy`, `fitted_accuracy`, `gain` and `target` are about
    that target: an expected reward, or the agreement with the majority.

    Attributes:
        verifier: The score column or run. A threshold means nothing to any other verifier. A
            majority vote never calls it, and it is empty if the pools had no scores.
        rule: The selection rule.
        accuracy: What to expect on new queries: the whole choice is made again without each tenth
            of the queries, and measured on that tenth.
        cost: The rule's mean number of responses for a query.
        fitted_accuracy: The rule's accuracy on the queries that chose it, which is optimistic.
        queries: How many validation queries there were. Rows with one prompt count as one.
        budget: The mean budget that was asked for, if any, in `unit`.
        target: The accuracy that was asked for, if any.
        baseline: The plan that Best-of-N alone gives, if it meets the request and is another.
        gain: The paired difference of `accuracy` from the baseline's.
        grader: What reads a vote's answers: `number`, `math` or `choice`, or `response` for the
            whole text. If it is None, a sampler needs the user's own function for a vote.
        unit: What the budget counts: `responses` or `tokens`.
        prices: Each verifier's price for a response, in `unit`. The others are free.
        total_cost: A query's mean cost in `unit`, with the verifier's price. It is None where that
            is the same as `cost`, because the unit is responses and nothing has a price.
        replace: Whether the values were computed with replacement, as in older plans.
        target_from: What made a response good: `labels`, `rewards`, `majority` or `score.NAME`.
        true_accuracy: If that is not `labels` but the pools had them, the accuracy by those labels,
            cross-validated as `accuracy` is.
        identity: What tells the verifier from another, such as its weights, its text form and its
            length. It is None if the scores did not come from rocjax, and in older plans.
    """

    verifier: str
    rule: Rule
    accuracy: "Interval"
    cost: "Interval"
    fitted_accuracy: "Interval"
    queries: int
    budget: float | None = None
    target: float | None = None
    baseline: "Plan | None" = None
    _: dataclasses.KW_ONLY
    gain: "Interval | None" = None
    grader: str | None = None
    unit: str = "responses"
    prices: Mapping[str, float] = dataclasses.field(default_factory=dict, hash=False)
    total_cost: "Interval | None" = None
    replace: bool = True
    target_from: str = "labels"
    true_accuracy: "Interval | None" = None
    identity: Mapping[str, Any] | None = dataclasses.field(default=None, hash=False)

    def __repr__(self) -> str:
        value = f"{self._target.noun} {self.accuracy.mean:{self._spec}}"
        if self._target.is_proxy:
            value += f" (against {self.target_from})"
        return printable(f"<Plan: {self._advice()}; {value}, {self.cost.mean:.2f} responses>")

    def _repr_html_(self) -> str:
        noun, spec = self._target.noun, self._spec
        facts = {
            "rule": str(self.rule),
            "verifier": self.verifier if is_scored(self.rule) else "none",
            "grader": self.grader,
            "budget": None if self.budget is None else f"{self.budget:g} {self.unit}",
            f"{noun} to reach": None if self.target is None else f"{self.target:.10g}",
            "proxy target": self._target.is_proxy and self.target_from,
            noun: _bounded(self.accuracy, spec),
            "true accuracy": self.true_accuracy and _bounded(self.true_accuracy, ".3f"),
            "responses": _bounded(self.cost, ".2f"),
            f"cost in {self.unit}": self.total_cost and _bounded(self.total_cost, ".2f"),
            "baseline": self.baseline and self.baseline._advice(),
            "gain over it": self.gain and _bounded(self.gain, f"+z{spec}"),
            "intervals": f"95% over {counted(self.queries)}",
        }
        rows = [(name, value) for name, value in facts.items() if value]
        return Table(["plan", ""], rows, prose=(0, 1)).html()

    def __str__(self) -> str:
        noun, spec = self._target.noun, self._spec
        lines = [
            f"Use {self._advice()}.",
            f"Expect {'a' if noun == 'reward' else 'an'} {noun} of "
            f"{_bounded(self.accuracy, spec)} on new queries.",
            *self._about_the_target(),
            f"A query takes {_bounded(self.cost, '.2f')} responses on average."
            if self.rule.stops_early
            else f"A query takes {counted(self.rule.cap, 'response', 'responses')}.",
        ]
        if self.total_cost:
            priced = is_scored(self.rule) and self.verifier in self.prices
            lines.append(
                f"That costs {_bounded(self.total_cost, '.2f')} {self.unit}"
                + (", with the verifier's price." if priced else ".")
            )
        if other := self.baseline:
            lines.append(f"For comparison, {other._advice()} reaches {other.accuracy.mean:{spec}}.")
            if self.gain and self.target is None:
                lines[-1] += f" The plan gains {_bounded(self.gain, '+z' + spec)}."
            if other.true_accuracy:
                lines.append(
                    f"The true accuracy of {other.rule} is {other.true_accuracy.mean:.3f}."
                )
        if self.rule.vote:
            lines.append(self._how_answers_are_read())
        lines.append(
            f"Intervals are 95% over {counted(self.queries)}, drawing "
            f"{'with' if self.replace else 'without'} replacement. The {noun} is "
            "cross-validated; on the queries that chose the rule it is "
            f"{self.fitted_accuracy.mean:{spec}}."
        )
        return "\n".join(textwrap.fill(printable(s), 100, subsequent_indent="  ") for s in lines)

    @property
    def _target(self) -> Target:
        kind, dot, column = self.target_from.partition(".")
        return Target(kind, column if dot else None)  # type: ignore[arg-type]

    @property
    def _spec(self) -> str:
        """Three decimals, or for rewards as many as show two digits of the interval's width."""
        size = self.accuracy.high - self.accuracy.low or abs(self.accuracy.mean)
        if not (self._target.graded and size):
            return ".3f"
        return f".{max(3, 1 - math.floor(math.log10(size)))}f"

    def _about_the_target(self) -> list[str]:
        target, lines = self._target, []
        if target.is_proxy:
            judge = f"the scores of {target.column!r}" if target.graded else "each pool's majority"
            lines.append(f"That is a proxy: it measures agreement with {judge}, not correctness.")
        if self.true_accuracy:
            lines.append(
                f"By the labels, the true accuracy is {_bounded(self.true_accuracy, '.3f')}."
            )
        elif target.kind != "labels":
            lines.append("There is no accuracy, because that needs labels in every pool.")
        return lines

    def _advice(self) -> str:
        if not is_scored(self.rule):
            return f"the {self.rule}, which needs no verifier"
        return f"{'the ' * bool(self.rule.vote)}{self.rule} with the verifier {self.verifier!r}"

    def _how_answers_are_read(self) -> str:
        if self.grader is None:
            return "No grader reads the pools' answers, so give the Sampler your own `answer=`."
        if self.grader == WHOLE_RESPONSE:
            return "The vote counts identical responses."
        return f"The vote counts the answers that the {self.grader!r} grader reads."

    def _stored(self) -> dict[str, Any]:
        settings = {name: value for name, value in vars(self.rule).items() if value is not None}
        return vars(self) | {
            "rule": {"kind": self.rule.kind, "cap": None, "threshold": None} | settings,
            **{name: (own := getattr(self, name)) and own._asdict() for name in _INTERVALS},
            "baseline": self.baseline and self.baseline._stored(),
            "prices": dict(self.prices),
        }

    @classmethod
    def _restored(cls, stored: "StoredPlan") -> Self:
        from rocjax.evaluation import Interval

        fields = dict(stored)
        fields |= {name: Interval(**dict(own)) for name in _INTERVALS if (own := fields[name])}
        fields["rule"] = stored.rule.rule()
        fields["baseline"] = stored.baseline and cls._restored(stored.baseline)
        return cls(**fields)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the plan as JSON.

        Args:
            path: The file.
            overwrite: Whether to replace it if it exists.
        """
        refuse_existing(path, overwrite=overwrite)
        write_json(path, {"rocjax_plan": _FORMAT, **self._stored()})


def _bounded(interval: "Interval", spec: str) -> str:
    return f"{interval.mean:{spec}} ({interval.low:{spec}} to {interval.high:{spec}})"


def load_plan(path: PathLike) -> Plan:
    """Read a plan.

    Args:
        path: A file that `rocjax plan` or `Plan.save` wrote, in this release or an earlier one.

    Returns:
        The plan, which a `Sampler` takes.

    Raises:
        InputError: If a field is unknown, missing or contradicts another.
    """
    stored = read_json(path)
    if not isinstance(stored, dict) or "rocjax_plan" not in stored:
        raise InputError(f"{path} is not a plan.")
    if stored["rocjax_plan"] not in range(1, _FORMAT + 1):
        raise InputError(f"{path} is a plan from a newer rocjax. Upgrade to read it.")
    from rocjax.sampling.plan_file import read_plan  # pydantic is slow to import

    del stored["rocjax_plan"]
    plan = Plan._restored(read_plan(stored, str(path)))
    cap, cost = plan.rule.cap, plan.cost.mean
    if cost > cap * (1 + 1e-6) or (not plan.rule.stops_early and cost < cap * (1 - 1e-6)):
        logging.getLogger(__name__).warning(
            "Warning: %s expects a cost of %.3g responses, which its rule, %s, cannot have. If the "
            "rule was edited, the plan's accuracy is that of another rule.",
            *(path, cost, plan.rule),
        )
    return plan
