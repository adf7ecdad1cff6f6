"""A selection rule that can be deployed: a cap on the draws, what to select, and when to stop."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from rocjax.pools import Pool
from rocjax.pools.targets import Target
from rocjax.selection.answers import need_answers
from rocjax.selection.values import LABELS, Orders, RankedPools, VoteRuns
from rocjax.selection.votes import VOTES, Floats, Vote
from rocjax.support.errors import InputError, check_whole, suggest

_MAX_ORDERS = 20_000


class RuleKind(NamedTuple):
    """A family of rules: its name in a report, and how many settings are fitted beside the cap."""

    title: str
    settings: int


KINDS = {
    "bon": RuleKind("Best-of-N", 0),
    "capped_rs": RuleKind("capped RS", 1),
    "majority_vote": RuleKind("majority vote", 0),
    "weighted_vote": RuleKind("weighted vote", 1),
    "combined_vote": RuleKind("combined vote", 1),
    "early_majority_vote": RuleKind("early-stopping majority vote", 1),
    "early_weighted_vote": RuleKind("early-stopping weighted vote", 2),
    "early_combined_vote": RuleKind("early-stopping combined vote", 2),
}
WITHOUT_VOTES = ("bon", "capped_rs")


@dataclasses.dataclass(frozen=True)
class Rule:
    """Draw at most `cap` responses, and select one.

    Without a vote, the rule stops at the first score that reaches `threshold`, and otherwise takes
    the best seen. With no threshold either, that is Best-of-`cap`. A vote selects the answer with
    the most support, and returns the best-scored response that gives it.

    Attributes:
        cap: The most responses to draw for a query.
        threshold: Stop when a score, or under a vote the leading answer's support, reaches this.
        vote: What an answer's support is. Under `"majority"` it is the number of responses with
            that answer, under `"weighted"` the sum of their scores, and under `"combined"` their
            best score + `alpha` · log(count). A response with no answer casts no vote.
        alpha: The weight of agreement in a combined vote, in units of the score; 0 or more.
        confidence: Stop a vote when the leading answer is this likely to be more frequent than its
            strongest rival, by a Beta posterior on their counts; between 0.5 and 1.
        quantiles: Rising scores. With them, a weighted vote replaces each score by the share of
            these that it reaches, as it must where scores can be negative.

    Examples:
        >>> print(Rule(32, vote="combined", alpha=2, confidence=0.95))
        early-stopping combined vote (alpha 2, confidence 0.95, cap 32)
    """

    cap: int
    threshold: float | None = None
    _: dataclasses.KW_ONLY
    vote: str | None = None
    alpha: float | None = None
    confidence: float | None = None
    quantiles: tuple[float, ...] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_whole("cap", self.cap, 1)
        object.__setattr__(self, "cap", int(self.cap))
        for name in ("threshold", "alpha", "confidence"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(value))
                if not math.isfinite(float(value)):
                    raise InputError(f"{name} is {value}, but it must be finite.")
        if self.quantiles is not None:
            object.__setattr__(self, "quantiles", tuple(map(float, self.quantiles)))
        self._check_vote()

    def _check_vote(self) -> None:
        if self.vote is not None and self.vote not in VOTES:
            raise InputError(f"There is no vote {self.vote!r}. {suggest(str(self.vote), VOTES)}")
        if (self.alpha is None) == (self.vote == "combined") or (self.alpha or 0) < 0:
            raise InputError("A combined vote needs an alpha of 0 or more. No other rule has one.")
        if self.confidence is not None and not (self.vote and 0.5 < self.confidence < 1):
            raise InputError("A confidence needs a vote, and must lie between 0.5 and 1.")
        if (levels := self.quantiles) is not None and not (
            self.vote == "weighted"
            and levels
            and np.isfinite(levels).all()
            and list(levels) == sorted(levels)
        ):
            raise InputError("Quantiles need a weighted vote, and must be finite and rising.")

    @classmethod
    def best_of(cls, n: int) -> Self:
        """Make the rule of Best-of-N.

        Args:
            n: How many responses to draw.

        Returns:
            The rule that selects the best-scored of them.
        """
        return cls(n)

    @classmethod
    def rejection(cls, threshold: float, limit: int = 1000) -> Self:
        """Make the rule of rejection sampling.

        Args:
            threshold: The score that a response must reach.
            limit: When to give up and take the best seen, as a query may never reach the threshold.

        Returns:
            The rule that selects the first response to reach the threshold.
        """
        return cls(limit, threshold)

    @classmethod
    def capped(cls, threshold: float, cap: int) -> Self:
        """Make the rule of capped rejection sampling.

        Args:
            threshold: The score that a response must reach.
            cap: The most responses to draw.

        Returns:
            The rule that selects the first response to reach the threshold, or else the best seen.
        """
        return cls(cap, threshold)

    @property
    def stops_early(self) -> bool:
        """Whether the rule may draw fewer responses than its cap."""
        return self.threshold is not None or self.confidence is not None

    @property
    def kind(self) -> str:
        """The rule's family, such as `bon`, `capped_rs` or `early_majority_vote`."""
        if self.vote is None:
            return "capped_rs" if self.stops_early else "bon"
        return f"{'early_' * self.stops_early}{self.vote}_vote"

    def __str__(self) -> str:
        if self.kind == "bon":
            return f"Best-of-{self.cap}"
        settings = [
            f"{name} {value:.6g}"
            for name in ("alpha", "threshold", "confidence")
            if (value := getattr(self, name)) is not None
        ]
        title = KINDS[self.kind].title
        if self.stops_early:
            return f"{title} ({', '.join(settings)}, cap {self.cap})"
        return f"{title} of {self.cap}" + "".join(f" ({setting})" for setting in settings)

    def expected(
        self,
        pools: Sequence[Pool],
        verifier: str | None,
        *,
        replace: bool = True,
        seed: int = 0,
        target_from: str | None = None,
    ) -> tuple[Floats, Floats]:
        """Value the rule on pools: exactly, or for a vote by its mean over random orders.

        Args:
            pools: P pools with labels or another target, and for a vote with answers.
            verifier: The score column. A majority vote reads none.
            replace: Whether a response can be drawn again. Pass False for values that are unbiased
                for the generator, as a plan's are. A pool smaller than the cap is then used whole,
                and a run that reaches its end is charged the whole cap.
            seed: Seeds a vote's orders.
            target_from: What makes a response good, as in `make_plan`.

        Returns:
            Each pool's accuracy (or reward) and its mean number of draws, both `[P]`.
        """
        target = Target.of(pools, target_from)
        if self.vote is None:
            threshold = math.inf if self.threshold is None else self.threshold
            ranked = RankedPools(pools, str(verifier), None, target)
            values = ranked.capped_rs(np.array([threshold]), [self.cap], replace)
        else:
            check_pools(pools, target)
            answers = need_answers(pools)
            orders = Orders(
                pools,
                answers,
                self.cap,
                most_orders=_MAX_ORDERS,
                seed=seed,
                replace=replace,
                target=target,
            )
            column = str(verifier) if is_scored(self) else None
            levels = [] if self.confidence is None else [self.confidence]
            runs = VoteRuns(orders, vote_of(self), column, levels)
            values = runs.early([(self.threshold, self.confidence)], [self.cap])
        return values.accuracy[:, 0], values.responses[:, 0]


def vote_of(rule: Rule) -> Vote:
    """The part of a voting rule that counting its answers needs."""
    return Vote(str(rule.vote), rule.alpha, rule.quantiles)


def is_scored(rule: Rule) -> bool:
    """Whether the rule calls a verifier."""
    return rule.vote != "majority"


def check_pools(pools: Sequence[Pool], target: Target = LABELS) -> None:
    """Stop unless there are pools, and each has responses with a value of the target."""
    if not pools:
        raise InputError("There are no pools to evaluate.")
    for pool in pools:
        if not len(target.values(pool)):
            raise InputError(f"{pool.origin}: there are no responses. Leave this query out.")
