"""The paper's claims, each turned into a measurement and a rule that gives its verdict."""

import itertools
from collections.abc import Callable

import numpy as np

from rocjax import theory
from rocjax.evaluation.report.summary import shared_note
from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.queries import rank_pools
from rocjax.evaluation.statistics.results import Statistics
from rocjax.evaluation.statistics.verdicts import (
    FAILS,
    HOLDS,
    LEAST_QUERIES,
    UNKNOWN,
    Verdict,
    judge,
    theory_verdict,
)
from rocjax.pools.splits import query_groups
from rocjax.support.averaging import Averaging
from rocjax.support.intervals import Interval
from rocjax.support.tables import with_interval
from rocjax.theory import RocCurve

MATCH_TOLERANCE = 0.01
_BUDGETS = np.arange(1, 65)  # at which a claim about concave curves is checked
_NO_CURVES = Verdict(UNKNOWN, "without a query that has both classes")


def check(stats: Statistics, pools: MeasuredPools) -> dict[str, Verdict]:
    """Each claim's verdict on one data set, evaluated with a cap of 25."""
    curves = [
        theory.roc_curve(pool.column(name), pool.values)
        for name in stats.verifiers
        for pool in pools
        if 0 < pool.values.sum() < len(pool)
    ]
    averaging = Averaging(stats.settings.seed, query_groups(pools))
    return {
        "The ROC curve predicts BoN": theory_verdict(stats, "bon"),
        "The ROC curve predicts RS": theory_verdict(stats, "rs"),
        "AUROC gives the gain of Bo2": bo2_gain(curves),
        "Concave curve: RS is at least as good as BoN": on_concave(curves, _bon_ahead, "beats RS"),
        "Concave curve: more samples never hurt BoN": on_concave(curves, _bon_falls, "falls"),
        "RS and BoN share a limit that T′(0) sets": shared_limit(stats),
        "Equal at a small budget can be unequal at a large one": parting(stats, pools, averaging),
        "Over a data set, per-query RS beats BoN": beats_bon(stats, "rs"),
        "Over a data set, two-tier RS beats BoN": beats_bon(stats, "two_tier_rs"),
        "Over a data set, RS capped at 25 beats BoN": beats_bon(stats, "capped_rs"),
        "Capped RS matches Bo25 with far fewer samples": matches_bo25(stats, pools, averaging),
        "With one high threshold some queries never stop": never_stops(stats),
    }


def describe(stats: Statistics) -> str:
    """How good the verifiers are, without which the verdicts cannot be read."""
    told = [
        f"{name} "
        + " and ".join(f"{point.accuracy:.3f}" for point in row.bon if point.n in (2, 16))
        for name, row in stats.rows().items()
    ]
    return (
        f"The base rate is {stats.data.base_rate:.3f}. Bo2 and Bo16 without replacement: "
        f"{'; '.join(told)}.{shared_note(stats)} {stats.seeds_note}"
    )


def bo2_gain(curves: list[RocCurve]) -> Verdict:
    if not curves:
        return _NO_CURVES
    error = max(
        abs(theory.bon_integral(c, 2) - c.base_rate - theory.bo2_gain(c.auroc, c.base_rate))
        for c in curves
    )
    basis = f"as an identity, on {len(curves):,} curves"
    return Verdict(HOLDS if error < 1e-9 else FAILS, basis, f"largest error: {error:.0e}")


def _bon_ahead(curve: RocCurve) -> float:
    return -theory.rs_advantage(curve, _BUDGETS).min()


def _bon_falls(curve: RocCurve) -> float:
    accuracy = theory.bon_integral(curve, _BUDGETS)
    return (np.maximum.accumulate(accuracy) - accuracy).max()


def on_concave(curves: list[RocCurve], breach: Callable[[RocCurve], float], what: str) -> Verdict:
    """Few measured curves are concave. Of the others, the claim covers only their hulls."""
    if not curves:
        return _NO_CURVES
    others = [curve for curve in curves if not theory.is_concave(curve)]
    broken = sum(breach(theory.concave_hull(curve)) > 1e-9 for curve in curves)
    measured = (
        f"{broken} exceptions on the concave hulls of all curves, up to budget 64; on "
        f"{sum(breach(curve) > 0.01 for curve in others):,} of the {len(others):,} curves that are "
        f"not concave, BoN {what} by over 0.01 somewhere"
    )
    if not (concave := len(curves) - len(others)) and not broken:
        return Verdict(UNKNOWN, f"as none of the {len(curves):,} curves is concave", measured)
    basis = f"where it applies, which is on {concave:,} of {len(curves):,} curves"
    return Verdict(FAILS if broken else HOLDS, basis, measured)


def shared_limit(stats: Statistics) -> Verdict:
    rows = stats.rows().values()
    if not (slopes := [slope for row in rows if row.limit and (slope := row.limit.origin_slope)]):
        return _NO_CURVES
    share = np.mean([slope.unbounded_queries for slope in slopes]) / stats.data.mixed_queries
    gaps = [{p.n: p.over_bon.difference for p in row.rs if p.over_bon} for row in rows]
    last = max(gaps[0])
    return Verdict(
        UNKNOWN,
        "on any number of queries, as both methods end at a finite pool's top response",
        f"RS leads by {np.mean([gap[4] for gap in gaps]):+z.3f} at cost 4 and "
        f"{np.mean([gap[last] for gap in gaps]):+z.3f} at {last}; T′(0) has no upper bound on "
        f"{share:.0%} of the curves",
    )


def parting(stats: Statistics, pools: MeasuredPools, averaging: Averaging) -> Verdict:
    """Find runs that part ways on one half of a pool, and see if the other half agrees."""
    if len(stats.verifiers) < 2 or max(map(len, pools)) < 16:
        return Verdict(UNKNOWN, "without two verifiers and pools of 16")
    rng, gaps, used = np.random.default_rng(0), [], np.zeros(len(pools), bool)
    for position, pool in enumerate(pools):
        if len(pool) < 16:
            continue
        scores = np.array([pool.column(name) for name in stats.verifiers])
        first, second = (
            theory.rank(scores[:, half], pool.values[half]).bon([2, len(pool) // 4], replace=False)
            for half in np.array_split(rng.permutation(len(pool)), 2)
        )
        confirmed = []
        for a, b in itertools.combinations(range(len(scores)), 2):
            early, late = first[a] - first[b]
            if abs(early) < 0.01 and abs(late) > 0.05:
                confirmed.append(np.sign(late) * (second[a, 1] - second[b, 1]))
        if confirmed:
            gaps.append(np.mean(confirmed))
            used[position] = True
    scope = f"of which {len(gaps):,} show such a pair"
    measured = "two runs within 0.01 at Bo2 are over 0.05 apart at a quarter of the pool's size"
    if len(gaps) < LEAST_QUERIES:
        return judge(stats, [], scope, f"{measured}, too rarely to confirm", 0, cases=len(gaps))
    gap = averaging.among(used).gap([gaps], [np.zeros(len(gaps))])
    measured += f"; on unseen responses by {with_interval(*gap)}"
    verdict = judge(stats, [gap], scope, measured, 0)
    # One example proves this claim, so no data refutes it.
    return Verdict(UNKNOWN, verdict.basis, measured) if verdict.outcome == FAILS else verdict


def beats_bon(stats: Statistics, method: str) -> Verdict:
    tested: list[tuple[int, Interval]] = []
    told, left_out = [], []
    for name, row in stats.rows().items():
        gains = {
            point.n: Interval(gain.difference, gain.low, gain.high)
            for point in row.methods[method]
            if point.n in (2, 4, 8) and (gain := point.over_bon)
        }
        if not gains:
            left_out.append(name)
            continue
        tested += gains.items()
        n = min(gains, key=gains.__getitem__)
        told.append(f"{name}: {with_interval(*gains[n])} at cost {n}")
    measured = f"smallest gain: {'; '.join(told)}" if told else ""
    costs = ", ".join(map(str, sorted(dict(tested))))
    verdict = judge(stats, [gain for _, gain in tested], f"at a cost of {costs}", measured, 0)
    if left_out and verdict.outcome != FAILS:
        reason = f"as no threshold of {left_out[0]} costs 2 and lets every query stop"
        return Verdict(UNKNOWN, reason, measured)
    return verdict


def matches_bo25(
    stats: Statistics, pools: MeasuredPools, averaging: Averaging, cost: int = 12
) -> Verdict:
    def both(run: str) -> tuple[np.ndarray, np.ndarray]:
        (point,) = (point for point in stats.verifiers[run].capped_rs if point.n == cost)
        ranking, share = rank_pools(pools, run), point.share_at_higher or 0.0
        thresholds = [np.inf if t is None else t for t in point.thresholds or ()]
        return ranking.capped_rs(thresholds, 25)[0] @ [1 - share, share], ranking.bon(25)

    gaps = {
        name: averaging.gap(*zip(*map(both, row.runs), strict=True))
        for name, row in stats.rows().items()
    }
    told = "; ".join(f"{name}: {with_interval(*gap)}" for name, gap in gaps.items())
    scope = f"to within {MATCH_TOLERANCE} at cost {cost}"
    return judge(stats, list(gaps.values()), scope, f"minus Bo25: {told}", -MATCH_TOLERANCE)


def never_stops(stats: Statistics) -> Verdict:
    counts = [found.fixed_thresholds[-1].never_stop for found in stats.verifiers.values()]
    most = f"{'up to ' * (min(counts) < max(counts))}{max(counts):,} of {stats.data.queries:,}"
    basis = f"as {most} queries have no score in the top quarter"
    return Verdict(HOLDS if any(counts) else FAILS, basis)
