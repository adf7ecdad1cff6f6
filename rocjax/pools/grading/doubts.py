"""Tell the user how the grading went, and what may make its labels wrong."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from rocjax.pools.grading.decimal_marks import last_number, suggested_mark
from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.support.words import counted

log = logging.getLogger(__name__)

_FEW_CORRECT, _ENOUGH_RESPONSES = 0.03, 10
_TELLING_SHARE = 0.005  # of the responses, so that one language among several is noticed


def report_cut_offs(thinking: int, unanswered: int, untagged: int) -> None:
    """Count the responses that ended while thinking, before an answer, or perhaps untagged."""
    for count, when in ((thinking, "while thinking"), (unanswered, "before marking an answer")):
        if count:
            log.warning(
                "%s cut off %s, and gave no answer. A higher limit on tokens would help.",
                counted(count, "response was", "responses were"),
                when,
            )
    if untagged:
        log.warning(
            "In pools where the prompt seems to have opened a block of reasoning, %d of the "
            "responses close none, and were graded as they are. If they never finished thinking, "
            "end the stored prompts with the opening tag, such as <think>.",
            untagged,
        )


def report_grades(before: Sequence[Pool], after: Sequence[Pool], grader: str) -> None:
    """Count the grades, and compare them with any stored labels."""
    unread = sum(pool.need("answers").count(None) for pool in after)
    total, correct = sum(map(len, after)), sum(int(pool.need("labels").sum()) for pool in after)
    log.log(
        logging.WARNING if unread else logging.INFO,
        "Graded %d responses by %s: %d correct; %d had no readable answer and count as wrong.",
        total,
        grader,
        correct,
        unread,
    )
    if total >= _ENOUGH_RESPONSES and correct < _FEW_CORRECT * total:
        log.warning(
            "Warning: almost nothing is correct (%.1f%%). Unless the task is that hard, check "
            "that the responses are filed under their own questions, that the reference is the "
            "right column, and that the %s grader suits the answers.",
            100 * correct / total,
            grader,
        )
    pairs = zip(before, after, strict=True)
    agreed = [old.labels == new.labels for old, new in pairs if old.labels is not None]
    if agreed:
        same = np.concatenate(agreed)
        log.warning(
            "The grades replace %d stored labels, and agree with %.2f%% of them (%d differ).",
            same.size,
            100 * same.mean(),
            (~same).sum(),
        )


def other_mark(pools: Sequence[Pool], mark: str) -> str | None:
    """If the responses seem to have another decimal mark than this one, say where that shows."""
    examples: dict[str, str] = {}
    votes, matches = Counter[str](), 0
    for pool in pools:
        reference = pool.need("reference").rpartition("####")[2].strip()
        for number in filter(None, map(last_number, pool.need("responses"))):
            is_listed = number in reference or ", " in reference
            if is_listed and number.count(",") == 1 and len(number.split(",")[1]) < 3:
                continue  # It may be a list, such as 1,2.
            suggested = suggested_mark(number, reference) or ("." if "," in number else "")
            votes[suggested] += 1
            examples.setdefault(suggested, f"{number} in {pool.origin}")
            swapped = number.replace(".", "").replace(",", ".")
            matches += mark != suggested == "," and swapped == reference.replace(",", "")
    other = "," if mark == "." else "."
    evidence = max(matches, votes[other] if votes[other] > votes[mark] else 0)
    return examples[other] if evidence > _TELLING_SHARE * sum(map(len, pools)) else None


def check_decimal_mark(pools: Sequence[Pool], decimal: str | None) -> None:
    """Stop if the responses seem to have a decimal comma, and warn if they contradict `decimal`."""
    if decimal is None and (example := other_mark(pools, ".")):
        raise InputError(
            "The responses seem to use a comma as their decimal separator, and a point for "
            f"thousands, as {example} does. Pass --decimal , if 48.000 is 48,000 and 3,5 is 3.5, "
            "or --decimal . if 48.000 is 48."
        )
    if decimal == "," and (example := other_mark(pools, ",")):
        log.warning(
            "Warning: the responses may use a point as their decimal separator, as %s does. With "
            "--decimal , they are graded with a decimal comma, so 1,500 is 1.5.",
            example,
        )
