"""A plan: the verifier and the rule to deploy, and what to expect of them."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping
from typing import Any

from rocjax.pools.targets import Target
from rocjax.selection.answers import WHOLE_RESPONSE
from rocjax.selection.rule import Rule, is_scored
from rocjax.support.files import PathLike, refuse_existing, write_json
from rocjax.support.intervals import Interval
from rocjax.support.tables import Table, with_interval
from rocjax.support.words import counted, printable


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
    accuracy: Interval
    cost: Interval
    fitted_accuracy: Interval
    queries: int
    budget: float | None = None
    target: float | None = None
    baseline: "Plan | None" = None
    _: dataclasses.KW_ONLY
    gain: Interval | None = None
    grader: str | None = None
    unit: str = "responses"
    prices: Mapping[str, float] = dataclasses.field(default_factory=dict, hash=False)
    total_cost: Interval | None = None
    replace: bool = True
    target_from: str = "labels"
    true_accuracy: Interval | None = None
    identity: Mapping[str, Any] | None = dataclasses.field(default=None, hash=False)

    def __repr__(self) -> str:
        value = f"{self._target.noun} {self.accuracy.mean:{self._spec}}"
        if self._target.is_proxy:
            value += f" (against {self.target_from})"
        return printable(f"<Plan: {self._advice()}; {value}, {self.cost.mean:.2f} responses>")

    def _repr_html_(self) -> str:
        asked = [("budget", f"{self.budget:g} {self.unit}")] if self.budget is not None else []
        asked += [("to reach", f"{self.target:.10g}")] if self.target is not None else []
        return Table(["plan", ""], [*asked, *self._sentences().items()], prose=(0, 1)).html()

    def __str__(self) -> str:
        lines = map(printable, self._sentences().values())
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    def _sentences(self) -> dict[str, str]:
        """What there is to say of the plan, by topic."""
        target, noun, spec = self._target, self._target.noun, self._spec
        said = {
            "rule": f"Use {self._advice()}.",
            noun: f"Expect {'a' if noun == 'reward' else 'an'} {noun} of "
            f"{with_interval(*self.accuracy, spec)} on new queries.",
        }
        if target.is_proxy:
            judge = f"the scores of {target.column!r}" if target.graded else "each pool's majority"
            said["proxy"] = f"That is a proxy: it measures agreement with {judge}, not correctness."
        if true := self.true_accuracy:
            said["labels"] = f"By the labels, the true accuracy is {with_interval(*true, '.3f')}."
        elif target.kind != "labels":
            said["labels"] = "There is no accuracy, because that needs labels in every pool."
        drawn = counted(self.rule.cap, "response", "responses")
        if self.rule.stops_early:
            drawn = f"{with_interval(*self.cost, '.2f')} responses on average"
        said["responses"] = f"A query takes {drawn}."
        if total := self.total_cost:
            priced = is_scored(self.rule) and self.verifier in self.prices
            price = ", with the verifier's price" if priced else ""
            said["cost"] = f"That costs {with_interval(*total, '.2f')} {self.unit}{price}."
        if other := self.baseline:
            text = f"For comparison, {other._advice()} reaches {other.accuracy.mean:{spec}}."
            if self.gain and self.target is None:
                text += f" The plan gains {with_interval(*self.gain, '+z' + spec)}."
            said["baseline"] = text
            if true := other.true_accuracy:
                said["its labels"] = f"The true accuracy of {other.rule} is {true.mean:.3f}."
        if self.rule.vote:
            said["answers"] = self._how_answers_are_read()
        said["method"] = (
            f"Intervals are 95% over {counted(self.queries)}, drawing "
            f"{'with' if self.replace else 'without'} replacement. The {noun} is cross-validated; "
            f"on the queries that chose the rule it is {self.fitted_accuracy.mean:{spec}}."
        )
        return said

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
        fields = {k: v._asdict() if isinstance(v, Interval) else v for k, v in vars(self).items()}
        settings = {name: value for name, value in vars(self.rule).items() if value is not None}
        return fields | {
            "rule": {"kind": self.rule.kind, "cap": None, "threshold": None} | settings,
            "baseline": self.baseline and self.baseline._stored(),
            "prices": dict(self.prices),
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the plan as JSON.

        Args:
            path: The file.
            overwrite: Whether to replace it if it exists.
        """
        from rocjax.selection.plan_file import FORMAT  # pydantic is slow to import

        refuse_existing(path, overwrite=overwrite)
        write_json(path, {"rocjax_plan": FORMAT, **self._stored()})


def load_plan(path: PathLike) -> Plan:
    """Read a plan.

    Args:
        path: A file that `rocjax plan` or `Plan.save` wrote, in this release or an earlier one.

    Returns:
        The plan, which a `Sampler` takes.

    Raises:
        InputError: If a field is unknown, missing or contradicts another.
    """
    from rocjax.selection.plan_file import read_plan

    def restored(stored: Any) -> Plan:
        fields: dict[str, Any] = dict(stored)
        fields["baseline"] = stored.baseline and restored(stored.baseline)
        return Plan(**fields)

    return restored(read_plan(path))
