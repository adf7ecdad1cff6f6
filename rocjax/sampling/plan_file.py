"""The schema of a plan's file. A misread field would deploy another rule, so none is ignored."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from rocjax.pools.grading.kinds import GRADERS
from rocjax.selection.answers import WHOLE_RESPONSE
from rocjax.selection.rule import Rule
from rocjax.support.errors import InputError, suggest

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

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.low - _ROUNDING <= self.mean <= self.high + _ROUNDING:
            raise ValueError("mean does not lie between low and high.")
        return self


class StoredRule(_Stored):
    kind: str | None = None
    cap: int
    threshold: float | None
    vote: str | None = None
    alpha: float | None = None
    confidence: float | None = None
    quantiles: list[float] | None = None

    def rule(self) -> Rule:
        return Rule(**self.model_dump(exclude={"kind"}))

    @model_validator(mode="after")
    def _of_its_kind(self) -> Self:
        rule = self.rule()
        if self.kind not in (None, rule.kind):
            raise ValueError(
                f"kind is {self.kind!r}, but vote ({self.vote}), threshold ({self.threshold}) and "
                f"confidence ({self.confidence}) describe the kind {rule.kind!r}."
            )
        return self


class StoredPlan(_Stored):
    """The fields with a default came after the first format."""

    verifier: str
    rule: StoredRule
    accuracy: StoredInterval
    cost: StoredInterval
    fitted_accuracy: StoredInterval
    queries: int = Field(ge=0)
    budget: float | None = Field(ge=0)
    target: float | None
    baseline: "StoredPlan | None"
    gain: StoredInterval | None = None
    grader: str | None = None
    unit: Literal["responses", "tokens"] = "responses"
    prices: dict[str, float] = Field(default_factory=dict)
    total_cost: StoredInterval | None = None
    replace: bool = True
    target_from: str = Field("labels", pattern=r"^(labels|rewards|majority|score\.(?s:.*))$")
    true_accuracy: StoredInterval | None = None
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
            if (own := getattr(self, name)) and not -_ROUNDING <= own.mean <= 1 + _ROUNDING:
                raise ValueError(f"{name}.mean must lie between 0 and 1.")
        return self


def read_plan(stored: dict[str, Any], source: str) -> StoredPlan:
    """Check the fields of a plan, and name the file and the first faulty one."""
    try:
        return StoredPlan.model_validate(stored)
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"]))
        cause = first["msg"].removeprefix("Value error, ")
        at = f" at {field}" if field else ""
        raise InputError(f"{source}: the plan is damaged{at}: {cause}") from None
