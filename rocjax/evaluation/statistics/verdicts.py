"""Whether a claim holds, what that rests on, and how many queries would tell if these cannot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rocjax.evaluation.statistics.results import Statistics
from rocjax.support.intervals import Interval
from rocjax.support.tables import with_interval
from rocjax.support.words import counted

HOLDS, FAILS, UNKNOWN = "holds", "fails", "cannot be told"
TOLERANCE = 0.02  # of a predicted accuracy, or as a share of the rewards' range
LEAST_QUERIES = 10  # that bear on a claim; with fewer, a bootstrap is too narrow to decide

_MARGIN = (1.96 + 1.28) / 1.96  # by which an interval must clear a bound, to do so 9 times in 10
_MOST_QUERIES = 10**6


@dataclass(frozen=True)
class Verdict:
    """The `outcome` of a claim. `basis` completes its sentence, and `measured` has the numbers."""

    outcome: str
    basis: str
    measured: str = ""
    queries_needed: int | None = None

    @property
    def grounds(self) -> str:
        """The basis, and how many queries would tell if these cannot."""
        if (needed := self.queries_needed) is None:
            return self.basis
        about = "over" if needed == _MOST_QUERIES else "about"
        return f"{self.basis}; {about} {needed:,} queries would tell"

    def __str__(self) -> str:
        return f"{self.outcome} {self.grounds}"


def judge(
    stats: Statistics,
    intervals: Sequence[Interval],
    scope: str,
    measured: str,
    above: float,
    below: float = math.inf,
    cases: int | None = None,
) -> Verdict:
    """The verdict on the claim that each of these means lies between two bounds.

    It holds if every interval does, and fails if any lies outside. Intervals shrink with the square
    root of the number of queries, which tells how many it would take. For that, a mean between two
    bounds is taken to be as central as its interval allows, and any other to be as measured.
    `cases` counts the queries that bear on the claim; by default those on which a pick matters.
    """
    queries = stats.data.distinct_queries or stats.data.queries
    counts = {len(row.runs) for row in stats.rows().values()}
    seeds = f" and {'up to ' * (len(counts) > 1)}{max(counts)} seeds" * (max(counts) > 1)
    basis = f"on {counted(queries)}{seeds}, {scope}"
    cases = min(stats.data.mixed_queries, queries) if cases is None else cases
    undecided = [found for found in intervals if not above < found.low <= found.high < below]
    if cases >= LEAST_QUERIES:
        if any(found.high < above or found.low > below for found in intervals):
            return Verdict(FAILS, basis, measured)
        if not undecided:
            return Verdict(HOLDS, basis, measured)
    to_hold, to_fail = [0.0], list[float]()
    for mean, low, high in undecided:
        truth = mean if below == math.inf else min(max((above + below) / 2, low), high)
        room = max(min(abs(truth - above), abs(truth - below)), 1e-9 * (high - low), 1e-100)
        side = to_hold if above <= truth <= below else to_fail
        side.append(max(1.5, (_MARGIN * (high - low) / 2 / room) ** 2))
    # One interval is enough for a claim to fail, but it takes all for it to hold.
    growth = max(LEAST_QUERIES / max(cases, 1), min(to_fail, default=max(to_hold)))
    needed = min(float(f"{queries * growth:.2g}"), _MOST_QUERIES)
    # More queries do not narrow what the seeds add.
    return Verdict(
        UNKNOWN, basis + " (more seeds may be needed too)" * bool(seeds), measured, int(needed)
    )


def theory_verdict(stats: Statistics, method: str) -> Verdict:
    """Whether half of each pool predicts `bon` or `rs` on the other half, for every row.

    The error is the one without the bias of a small pool. It counts at the powers of two up to an
    eighth of the median pool, past which the other half holds too few runs to measure it.
    """
    largest = max(2, stats.data.pool_size.median // 8)
    errors = [
        (Interval(error.error, error.low, error.high), name, found.n)
        for name, row in stats.rows().items()
        for found in row.held_out[method]
        if (error := found.unbiased) and 2 <= found.n <= largest and found.n.bit_count() == 1
    ]
    if not errors:
        return Verdict(UNKNOWN, "without a budget of 2 and pools large enough to halve")
    low, high = stats.data.reward_range or (0, 1)
    tolerance = TOLERANCE * (high - low)
    budgets = ", ".join(map(str, sorted({n for _, _, n in errors})))
    worst, name, n = max(errors, key=lambda item: max(-item[0].low, item[0].high))
    measured = (
        f"the mean error that may be largest: {with_interval(*worst, stats.signed)}, {name} at {n}"
    )
    scope = f"to within {tolerance:.2g} at N = {budgets}"
    return judge(stats, [error for error, _, _ in errors], scope, measured, -tolerance, tolerance)
