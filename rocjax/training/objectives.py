"""The objectives that a config can name, and a user's own. Imports no JAX.

To add an objective, add an entry to `OBJECTIVES`. Its parsing, help, defaults and checks follow.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from rocjax.support.errors import InputError, check_known

if TYPE_CHECKING:
    from jax import Array

LossFunction = Callable[..., "Array"]
"""`loss(scores, labels, where=where)` maps `[pools, K]` to each pool's loss."""


class ObjectiveKind(NamedTuple):
    """How an objective is written, and how training treats it.

    Attributes:
        help: What `--help` says of it.
        function: Its `LossFunction`, or the import path of one whose module imports JAX.
        suffix: A pattern for what follows its name. The named groups are numbers, which the
            function gets as keywords.
        usage: What to tell a user whose suffix does not match.
        example: A suffix for the help.
        aim: The budget that it is meant for, with the suffix's groups in braces. It picks the
            checkpoint.
        is_budget: Its name is a `Budget`, whose smooth accuracy is trained beside the anchor.
        weight: It is the loss that this setting weighs, alone, and so trains no head.
        pairwise: It compares pairs, so takes `graded=True` with rewards, and obeys `pair_size`.
        pointwise: It depends on the scores' level, and not only on their differences in a pool.
        needs_labels: It cannot take rewards.
        log_ratio: It sees the likelihood's log-ratio to the starting model.
        anchors: It can be the warm start and the anchor of a budget.
    """

    help: str
    function: LossFunction | str | None = None
    suffix: str = ""
    usage: str = "it takes nothing after its name"
    example: str = ""
    aim: str | None = None
    is_budget: bool = False
    weight: str | None = None
    pairwise: bool = False
    pointwise: bool = False
    needs_labels: bool = False
    log_ratio: bool = False
    anchors: bool = False


OBJECTIVES = {
    "bon": ObjectiveKind("Best-of-N; bon:2-64 is a range", example=":16", is_budget=True),
    "rs": ObjectiveKind("rejection sampling at this cost", example=":8", is_budget=True),
    "crs": ObjectiveKind("the same with one threshold and a cap", example=":4/25", is_budget=True),
    "bce": ObjectiveKind(
        "cross-entropy",
        "rocjax.objectives.bce_loss",
        pointwise=True,
        needs_labels=True,
        anchors=True,
    ),
    "bt": ObjectiveKind(
        "Bradley-Terry", "rocjax.objectives.bradley_terry_loss", pairwise=True, anchors=True
    ),
    "dpo": ObjectiveKind(
        "bt on the log-ratio", "rocjax.objectives.bradley_terry_loss", pairwise=True, log_ratio=True
    ),
    "softmax": ObjectiveKind(
        "listwise cross-entropy", "rocjax.objectives.softmax_loss", needs_labels=True, anchors=True
    ),
    "softmax-mass": ObjectiveKind(
        "the correct responses' total", "rocjax.objectives.softmax_mass_loss", needs_labels=True
    ),
    "pauc": ObjectiveKind(
        "partial AUC; pauc:0.2 sets its false-positive rate",
        "rocjax.objectives.partial_auc_loss",
        suffix=r"(:(?P<max_fpr>0?\.0*[1-9]\d*))?",
        usage="give a false-positive rate between 0 and 1, as in pauc:0.2",
        pairwise=True,
        needs_labels=True,
    ),
    "lambdarank": ObjectiveKind(
        "pairs weighted for Best-of-N",
        "rocjax.objectives.lambdarank_loss",
        suffix=r":(?P<n>[2-9]|[1-9]\d{1,8})",
        usage="give one N of at least 2, as in lambdarank:32",
        example=":32",
        aim="bon:{n}",
        pairwise=True,
    ),
    "regression": ObjectiveKind(
        "squared error", "rocjax.objectives.regression_loss", pointwise=True
    ),
    "lm": ObjectiveKind("the next-token loss alone", weight="lm_weight"),
    "steps": ObjectiveKind("the step labels' loss alone", weight="step_weight"),
}

EXAMPLES = {name + kind.example: kind.help for name, kind in OBJECTIVES.items()}
ANCHORS = tuple(name for name, kind in OBJECTIVES.items() if kind.anchors)

_NEEDS = ("answers", "temperature")


def objective_kind(name: str) -> ObjectiveKind | None:
    """The entry for a name such as `pauc:0.2`. A user's objective has none."""
    return OBJECTIVES.get(name.partition(":")[0])


def suffix_arguments(name: str, kind: ObjectiveKind) -> dict[str, float]:
    """The keywords that a name gives its function, such as `n` for `lambdarank:32`."""
    if not (match := re.fullmatch(f"[^:]*{kind.suffix}", name, re.ASCII)):
        raise InputError(f"Cannot use {name!r}: {kind.usage}.")
    given = {key: text for key, text in match.groupdict().items() if text}
    return {key: int(text) if text.isdecimal() else float(text) for key, text in given.items()}


@dataclasses.dataclass(frozen=True)
class Objective:
    """A loss of your own, and how training treats it.

    Attributes:
        loss: Called as `loss(scores, labels, where=where)` on `[pools, K]`, and returns `[pools]`.
            Under a graded target it gets standardised rewards in place of the labels.
        budget: Train as for this budget, such as `bon:16`: with its warm start, its anchor and its
            choice of the checkpoint. The anchor's weight suits a loss on the scale of 1 − accuracy.
        needs: Further keywords that the loss gets. `answers` is `[pools, K]` int32: equal answers
            in a pool have the same number from 0 to K − 1, and −1 stands for no answer or padding.
            `temperature` is the setting of that name, as its schedule stands.
        pointwise: Whether the loss depends on the scores' level, as cross-entropy does. If not,
            pools with one class are skipped and the scores' offset is left alone, as for `bon:16`.
            The default is False with a budget, and otherwise True.
    """

    loss: LossFunction
    budget: str | None = None
    needs: Sequence[str] = ()
    pointwise: bool | None = None

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise InputError(
                f"The objective is {self.loss!r}, but must be a function. To name a built-in "
                "one, use Config(objective=...)."
            )
        if not isinstance(self.budget, str | None):
            raise InputError(f"budget is {self.budget!r}, but must be a text such as 'bon:16'.")
        needs = [self.needs] if isinstance(self.needs, str) else self.needs
        for name in needs:
            check_known(name, _NEEDS, f"An objective cannot need {name!r}.")
        object.__setattr__(self, "needs", tuple(sorted(set(needs))))
        pointwise = self.budget is None if self.pointwise is None else bool(self.pointwise)
        object.__setattr__(self, "pointwise", pointwise)

    @property
    def facts(self) -> dict[str, Any]:
        """All but the code, as a run stores it."""
        return {"budget": self.budget, "needs": list(self.needs), "pointwise": self.pointwise}


Objectives = Mapping[str, Objective]
"""A user's objectives, by the names that a config uses for them."""


def named_objectives(given: Mapping[str, Objective | LossFunction]) -> dict[str, Objective]:
    """Check the names, and wrap each plain function."""
    for name in given:
        if not isinstance(name, str) or not re.fullmatch(r"[^,\s]([^,]*[^,\s])?", name):
            raise InputError(f"{name!r} cannot name an objective. Use a text without commas.")
        if objective_kind(name):
            raise InputError(f"{name!r} names a built-in objective. Call yours something else.")
    return {
        name: objective if isinstance(objective, Objective) else Objective(objective)
        for name, objective in given.items()
    }
