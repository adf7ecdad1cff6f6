"""What would make a report or a plan misleading, looked for before either is written."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.queries import flatten_pools, rank_pools
from rocjax.evaluation.statistics.scaling import scaling_faults
from rocjax.pools import Pool
from rocjax.pools.pool import parallel_extra
from rocjax.pools.score_notes import score_note
from rocjax.pools.splits import prompt_keys, query_groups
from rocjax.pools.targets import Target
from rocjax.support.words import counted

RESTATES_LABEL, POOR_SCALING = "restates_label", "poor_scaling"

_ALMOST_NONE = 0.03  # a base rate
_MANY = 0.1  # a share of the responses
_FEW_DISTINCT = 0.25  # a share of the responses
_NEARLY_ALL = 0.9  # a share of the pools
_BARE_ANSWER = 12  # characters, below which honest samples often coincide
_REWARD_LEVELS = 8  # distinct scores, as a label with bonuses for format has
_LEAST_OF_A_CLASS = 4  # responses, below which any verifier may be perfect by chance
_SUSPECT_OF_A_CLASS = 50  # the same, for a score that only comes close to the label
_SUSPECT_AGREEMENT = 0.98

_SCALING_ADVICE = (
    "Try a smaller N. To train a pretrained decoder, try --readout likelihood --lm-weight 1."
)


@dataclass(frozen=True)
class Finding:
    """One fault of the pools, or of one verifier's scores, and what to do about it."""

    kind: str
    message: str
    advice: str
    verifier: str | None = None

    def __str__(self) -> str:
        return f"{self.message} {self.advice}"


def check_data(pools: MeasuredPools, verifiers: Sequence[str], target: Target) -> list[Finding]:
    """Check the pools, and where these score columns came from."""
    found = [*_repeats(pools), *(_base_rate(pools) if target.kind == "labels" else ())]
    found += [*_unfinished(pools), *_few_distinct(pools)]
    for name in verifiers:
        if not target.is_proxy:  # A copy of a proxy exists for new queries too.
            found += (_restated_reward if target.graded else _restated_label)(pools, name)
        found += _overlap(pools, name)
    return found


def check_scaling(
    pools: MeasuredPools, verifiers: Sequence[str], n: int, target: Target
) -> Iterator[Finding]:
    """Check each verifier at Best-of-`n`, and a run also at the N that it was trained for."""
    scope = ""
    if (groups := query_groups(pools)) is not None:  # The check takes its pools for independent.
        pools = [pools[i] for i in np.unique(groups, return_index=True)[1]]
        scope = ", on the first row of each prompt"
    rewards = [pool.values for pool in pools] if target.graded else None
    for name in verifiers:
        ranking = rank_pools(pools, name)
        trained = re.fullmatch(r"bon:(?:\d+-)?(\d+)", str(score_note(pools[0], name).trained_for))
        budgets = sorted({n, int(trained[1]) if trained else n})
        faults = (scaling_faults(ranking, n, noun=target.noun, values=rewards) for n in budgets)
        for fault in dict.fromkeys(itertools.chain(*faults)):
            yield Finding(POOR_SCALING, f"{name} {fault}{scope}.", _SCALING_ADVICE, name)


def usable_verifiers(verifiers: Sequence[str], findings: Sequence[Finding]) -> list[str]:
    """The verifiers that do not restate the label, which no deployment would know."""
    restating = {finding.verifier for finding in findings if finding.kind == RESTATES_LABEL}
    return [name for name in verifiers if name not in restating]


def _repeats(pools: Sequence[Pool]) -> Iterator[Finding]:
    keys = prompt_keys(pools)
    if (distinct := len(set(keys))) == len(pools):
        return
    first: dict[object, int] = {}
    again = next(i for i, key in enumerate(keys) if first.setdefault(key, i) != i)
    if query_groups(pools) is None:
        advice = (
            "They are taken for different queries. If they are one, every interval is too narrow."
        )
    else:
        advice = (
            "Rows with one prompt are one unit in every interval, test and fold, and each row "
            "counts in a mean. If they are different questions, give each its own prompt."
        )
    yield Finding(
        "repeated_prompts",
        f"Prompts repeat: {len(pools):,} rows hold only "
        f"{counted(distinct, 'distinct prompt', 'distinct prompts')}. The first repeat is "
        f"{pools[again].origin}.",
        advice,
    )


def _base_rate(pools: Sequence[Pool]) -> Iterator[Finding]:
    if (rate := np.mean([pool.need("labels").mean() for pool in pools])) < _ALMOST_NONE:
        yield Finding(
            "almost_nothing_correct",
            f"Almost nothing is correct: the base rate is {rate:.1%}.",
            "Check that the responses stand under the right questions, and that the grader and "
            "the references fit them.",
        )


def _unfinished(pools: Sequence[Pool]) -> Iterator[Finding]:
    total = sum(map(len, pools))
    flags = (parallel_extra(pool.extra, len(pool)).get("cut_off", ()) for pool in pools)
    if (cut := sum(bool(flag) for column in flags for flag in column)) >= _MANY * total:
        yield Finding(
            "cut_off",
            f"{cut:,} of {total:,} responses ({cut / total:.0%}) were cut off.",
            "A verifier can gain by telling finished from unfinished text alone. Generate with a "
            "higher --max-tokens.",
        )
    answers = [answer for pool in pools if pool.answers is not None for answer in pool.answers]
    missing = sum(answer is None or not str(answer).strip() for answer in answers)
    if answers and missing >= _MANY * len(answers):
        yield Finding(
            "missing_answers",
            f"{missing:,} of {len(answers):,} responses ({missing / len(answers):.0%}) have no "
            "answer.",
            "They cast no vote, and a grader counts them as wrong. Check that the grader fits the "
            "way in which the responses state their answers.",
        )


def _few_distinct(pools: MeasuredPools) -> Iterator[Finding]:
    texts = [pool.responses for pool in pools if pool.responses is not None and len(pool) > 1]
    if not texts:
        return
    distinct, total = np.array([len(set(column)) for column in texts]), sum(map(len, texts))
    length = sum(pool.characters for pool in pools if len(pool) > 1) / total
    worded = length >= _BARE_ANSWER and distinct.sum() <= _FEW_DISTINCT * total
    if worded or np.mean(distinct == 1) >= _NEARLY_ALL:
        yield Finding(
            "few_distinct_samples",
            f"The pools have few distinct samples: {distinct.sum():,} of {total:,} responses.",
            "A larger N then adds little. Check that the temperature was above 0, and that one "
            "seed did not serve all the samples of a query.",
        )


def _restated_label(pools: MeasuredPools, name: str) -> Iterator[Finding]:
    """One threshold for all queries tells the classes apart, in either direction."""
    data = flatten_pools(pools, name)
    correct, total = int(data.values.sum()), len(data.values)
    if (rarer := min(correct, total - correct)) < _LEAST_OF_A_CLASS:
        return
    _, level, sizes = np.unique(data.scores, return_inverse=True, return_counts=True)
    hits = np.bincount(level, data.values)
    # The mean of the two classes' recalls, so that a rare class counts as much as a common one.
    lead = np.cumsum(sizes - hits) / (total - correct) - np.cumsum(hits) / correct
    agreement = (1 + np.abs(lead).max()) / 2
    # A reward has few values, or one for most of each class beside a penalty for length.
    usual = hits.max() > correct / 2 and (sizes - hits).max() > (total - correct) / 2
    stepped = usual or len(sizes) <= min(_REWARD_LEVELS, total / 4)
    if agreement == 1 and stepped:
        yield Finding(
            RESTATES_LABEL,
            f"{name} restates the label: one threshold on it separates all {total:,} correct and "
            "wrong responses, as a reward computed from the reference does.",
            "Such a score does not exist for a new query, so its accuracies are an oracle's.",
            name,
        )
    elif rarer >= _SUSPECT_OF_A_CLASS and agreement >= (_SUSPECT_AGREEMENT if stepped else 1):
        yield Finding(
            "nearly_restates_label",
            f"{name} all but restates the label: one threshold on it sorts the correct from the "
            f"wrong responses with a balanced accuracy of {agreement:.1%}.",
            "Before you deploy it, check that it was computed without the reference.",
            name,
        )


def _restated_reward(pools: MeasuredPools, name: str) -> Iterator[Finding]:
    """The score orders all responses of all queries as their rewards do, with the same ties."""
    data = flatten_pools(pools, name)
    by_score, by_reward = (np.unique(c, return_inverse=True)[1] for c in (data.scores, data.values))
    rarer = len(by_reward) - np.bincount(by_reward).max()
    if rarer >= 2 * _LEAST_OF_A_CLASS and np.array_equal(by_score, by_reward):
        yield Finding(
            RESTATES_LABEL,
            f"{name} restates the reward: it puts all {len(by_score):,} responses in the order of "
            "their rewards.",
            "Its figures are those of a perfect verifier. If it exists for a new query, use it.",
            name,
        )


def _overlap(pools: Sequence[Pool], name: str) -> Iterator[Finding]:
    roles = [score_note(pool, name).seen_in for pool in pools]
    for role in ("training", "validation"):
        if count := roles.count(role):
            yield Finding(
                f"{role}_overlap",
                f"{count:,} of {len(pools):,} queries are also in the {role} data of {name}. The "
                f"first is {pools[roles.index(role)].origin}.",
                "Accuracy on them is optimistic, so prefer queries that the verifier has not seen.",
                name,
            )
