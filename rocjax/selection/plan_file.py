"""A plan's file, in every format. A misread field would deploy another rule, so none is ignored.

Each format only added fields. So an older plan migrates by taking their defaults in `StoredPlan`.
"""

import logging
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from rocjax.pools.grading.kinds import GRADERS
from rocjax.selection.answers import WHOLE_RESPONSE
from rocjax.selection.rule import Rule
from rocjax.support.errors import InputError, suggest
from rocjax.support.files import PathLike, read_json
from rocjax.support.intervals import Interval

FORMAT = 4
_ROUNDING = 1e-9


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_fields(cls, stored: Any) -> Any:
        for name in stored if isinstance(stored, dict) else ():
            if name not in cls.model_fields:
                raise ValueError(f"there is no field {name!r}. {suggest(name, cls.model_fields)}")
        return stored


class StoredInterval(_Stored):
    mean: float
    low: float
    high: float

    def restored(self) -> Interval:
        if not self.low - _ROUNDING <= self.mean <= self.high + _ROUNDING:
            raise ValueError("mean does not lie between low and high.")
        return Interval(self.mean, self.low, self.high)


class StoredRule(_Stored):
    kind: str | None = None
    cap: int
    threshold: float | None
    vote: str | None = None
    alpha: float | None = None
    confidence: float | None = None
    quantiles: list[float] | None = None

    def restored(self) -> Rule:
        rule = Rule(**self.model_dump(exclude={"kind"}))
        if self.kind not in (None, rule.kind):
            raise ValueError(
                f"kind is {self.kind!r}, but vote ({self.vote}), threshold ({self.threshold}) and "
                f"confidence ({self.confidence}) describe the kind {rule.kind!r}."
            )
        return rule


_Interval = Annotated[StoredInterval, AfterValidator(StoredInterval.restored)]


class StoredPlan(_Stored):
    """A plan's fields. Once checked, its rule is a `Rule` and each interval an `Interval`."""

    verifier: str
    rule: Annotated[StoredRule, AfterValidator(StoredRule.restored)]
    accuracy: _Interval
    cost: _Interval
    fitted_accuracy: _Interval
    queries: int = Field(ge=0)
    budget: float | None = Field(ge=0)
    target: float | None
    baseline: "StoredPlan | None"
    # Format 1 may lack these. Then its rules were valued with replacement.
    gain: _Interval | None = None
    grader: str | None = None
    unit: Literal["responses", "tokens"] = "responses"
    prices: dict[str, float] = Field(default_factory=dict)
    total_cost: _Interval | None = None
    replace: bool = True
    # Since format 3.
    target_from: str = Field("labels", pattern=r"^(labels|rewards|majority|score\.(?s:.*))$")
    true_accuracy: _Interval | None = None
    # Since format 4.
    identity: dict[str, str | int] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.budget is not None and self.target is not None:
            raise ValueError("a plan has a budget or a target, not both.")
        if self.grader not in (None, *(graders := [*GRADERS, WHOLE_RESPONSE])):
            raise ValueError(f"grader is {self.grader!r}. {suggest(str(self.grader), graders)}")
        if min(self.prices.values(), default=0) < 0:
            raise ValueError("prices must be 0 or more.")
        shares = ["true_accuracy"]
        if self.target_from in ("labels", "majority"):
            shares += ["accuracy", "fitted_accuracy"]
            if self.target is not None and not 0 < self.target <= 1:
                raise ValueError("target must be above 0 and at most 1.")
        for name in shares:
            if (share := getattr(self, name)) and not -_ROUNDING <= share.mean <= 1 + _ROUNDING:
                raise ValueError(f"{name}.mean must lie between 0 and 1.")
        return self


def read_plan(path: PathLike) -> StoredPlan:
    """Read and check the fields of a plan. An error names the file and the first faulty one."""
    if not isinstance(stored := read_json(path), dict) or "rocjax_plan" not in stored:
        raise InputError(f"{path} is not a plan.")
    if (version := stored.pop("rocjax_plan")) not in range(1, FORMAT + 1):
        raise InputError(
            f"{path} has rocjax_plan {version!r}, and this rocjax reads the numbers 1 to {FORMAT}. "
            "If a newer rocjax wrote it, upgrade."
        )
    try:
        plan: Any = StoredPlan.model_validate(stored)
    except ValidationError as error:
        first = error.errors()[0]
        at = f" at {'.'.join(map(str, first['loc']))}" if first["loc"] else ""
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(f"{path}: the plan is damaged{at}: {cause}") from None
    cap, cost = plan.rule.cap, plan.cost.mean
    if cost > cap * (1 + 1e-6) or (not plan.rule.stops_early and cost < cap * (1 - 1e-6)):
        logging.getLogger(__name__).warning(
            "Warning: %s expects a cost of %.3g responses, which its rule, %s, cannot have. If the "
            "rule was edited, the plan's accuracy is that of another rule.",
            *(path, cost, plan.rule),
        )
    return plan
