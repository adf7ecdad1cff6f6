"""The paper's claims, each turned into a measurement and a rule that gives its verdict."""

import itertools
import re
from collections.abc import Callable, Iterable

import numpy as np

from rocjax import theory
from rocjax.evaluation.report.summary import shared_note
from rocjax.evaluation.result import Evaluation
from rocjax.evaluation.statistics.queries import rank_pools
from rocjax.pools.splits import query_groups
from rocjax.support.intervals import mean_interval, paired_interval
from rocjax.support.tables import with_interval
from rocjax.support.words import printable
from rocjax.theory import RocCurve

HOLDS, FAILS, UNKNOWN = "holds", "fails", "cannot be told"
PREDICTION_TOLERANCE, MATCH_TOLERANCE = 0.02, 0.01
Finding = tuple[str, str]  # the verdict, and what was measured


def check(result: Evaluation) -> dict[str, Finding]:
    """Each claim's finding on one data set, evaluated with a cap of 25."""
    curves = [
        theory.roc_curve(pool.column(name), pool.values)
        for name in result.metrics["verifiers"]
        for pool in result._measured
        if 0 < pool.values.sum() < len(pool)
    ]
    return {
        "The ROC curve predicts BoN": predicts(result, "bon"),
        "The ROC curve predicts RS": predicts(result, "rs"),
        "AUROC gives the gain of Bo2": bo2_gain(curves),
        "Concave curve: RS is at least as good as BoN": rs_dominates(curves),
        "Concave curve: more samples never hurt BoN": bon_rises(curves),
        "RS and BoN share a limit that T′(0) sets": shared_limit(result),
        "Equal at a small budget can be unequal at a large one": no_extrapolation(result),
        "Over a data set, per-query RS beats BoN": beats_bon(result, "rs"),
        "Over a data set, two-tier RS beats BoN": beats_bon(result, "two_tier_rs"),
        "Over a data set, capped RS beats BoN": beats_bon(result, "capped_rs"),
        "Capped RS matches Bo25 with far fewer samples": matches_bo25(result),
        "With one high threshold some queries never stop": never_stops(result),
    }


def describe(result: Evaluation) -> str:
    """How good the verifiers are, without which the verdicts cannot be read."""
    told = [
        f"{name} " + " and ".join(f"{r['accuracy']:.3f}" for r in found["bon"] if r["n"] in (2, 16))
        for name, found in result.metrics["verifiers"].items()
    ]
    return (
        f"The base rate is {result.metrics['data']['base_rate']:.3f}. Bo2 and Bo16 without "
        f"replacement: {'; '.join(told)}.{shared_note(result.statistics)}"
    )


def overall(verdicts: Iterable[str]) -> str:
    """A claim holds if it holds in every case, and fails if it fails in any."""
    found = set(verdicts)
    return FAILS if FAILS in found else HOLDS if found == {HOLDS} else UNKNOWN


def above(low: float, high: float, bar: float) -> str:
    return HOLDS if low > bar else FAILS if high < bar else UNKNOWN


def predicts(result: Evaluation, method: str) -> Finding:
    largest = max(2, result.metrics["data"]["pool_size"]["median"] // 8)
    rows = [
        (name, row)
        for name, found in result.metrics["verifiers"].items()
        for row in found["held_out"][method]
        if 2 <= row["n"] <= largest
    ]
    if not rows:
        return UNKNOWN, "the pools are too small to halve"
    verdicts = [above(row["low"], row["high"], -PREDICTION_TOLERANCE) for _, row in rows]
    verdicts += [above(-row["high"], -row["low"], -PREDICTION_TOLERANCE) for _, row in rows]
    name, row = max(rows, key=lambda item: abs(item[1]["error"]))
    return overall(verdicts), (
        f"largest mean error up to budget {max(r['n'] for _, r in rows)}: "
        f"{with_interval(row['error'], row['low'], row['high'])}, {name} at {row['n']}; "
        f"there a query is off by {row['query_error']:.3f}, "
        f"beside a noise of {row['query_noise']:.3f}"
    )


def bo2_gain(curves: list[RocCurve]) -> Finding:
    if not curves:
        return UNKNOWN, "no query has both classes"
    error = max(
        abs(theory.bon_integral(c, 2) - c.base_rate - theory.bo2_gain(c.auroc, c.base_rate))
        for c in curves
    )
    return HOLDS if error < 1e-9 else FAILS, f"largest error on {len(curves):,} curves: {error:.0e}"


def rs_dominates(curves: list[RocCurve]) -> Finding:
    n = np.arange(1, 65)
    return on_concave(curves, lambda c: -theory.rs_advantage(c, n).min(), "BoN beats RS")


def bon_rises(curves: list[RocCurve]) -> Finding:
    def fall(curve: RocCurve) -> float:
        accuracy = theory.bon_integral(curve, np.arange(1, 65))
        return (np.maximum.accumulate(accuracy) - accuracy).max()

    return on_concave(curves, fall, "BoN falls")


def on_concave(curves: list[RocCurve], breach: Callable[[RocCurve], float], what: str) -> Finding:
    """Few measured curves are concave, so the others stand in with their concave hulls."""
    if not curves:
        return UNKNOWN, "no query has both classes"
    others = [curve for curve in curves if not theory.is_concave(curve)]
    broken = sum(breach(theory.concave_hull(curve)) > 1e-9 for curve in curves)
    return FAILS if broken else HOLDS, (
        f"{broken} exceptions on the hulls of {len(curves):,} curves, up to budget 64; "
        f"{len(others):,} of the curves are not concave, and on "
        f"{sum(breach(curve) > 0.01 for curve in others):,} of those {what} by over 0.01 somewhere"
    )


def shared_limit(result: Evaluation) -> Finding:
    """On a finite pool both methods end at its top response, so their meeting proves nothing."""
    slopes = [found["limit"]["origin_slope"] for found in result.metrics["verifiers"].values()]
    if None in slopes:
        return UNKNOWN, "no query has both classes"
    share = (
        np.mean([s["unbounded_queries"] for s in slopes]) / result.metrics["data"]["mixed_queries"]
    )
    gaps = [
        {row["n"]: row["over_bon"]["difference"] for row in found["rs"]}
        for found in result.metrics["verifiers"].values()
    ]
    last = max(gaps[0])
    return UNKNOWN, (
        f"RS leads by {np.mean([g[4] for g in gaps]):+z.3f} at cost 4 and "
        f"{np.mean([g[last] for g in gaps]):+z.3f} at {last}; T′(0) has no upper bound on "
        f"{share:.0%} of the curves"
    )


def no_extrapolation(result: Evaluation) -> Finding:
    """Find pairs that part ways on one half of a pool, and see if the other half agrees."""
    if len(result.metrics["verifiers"]) < 2:
        return UNKNOWN, "it takes two verifiers"
    rng, gaps, used = np.random.default_rng(0), [], []
    for position, pool in enumerate(result._measured):
        if len(pool) < 16:
            continue
        scores = np.array([pool.column(name) for name in result.metrics["verifiers"]])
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
            used.append(position)
    found = (
        f"on {len(gaps)} queries, two verifiers within 0.01 at Bo2 are over 0.05 apart at a "
        "quarter of the pool's size"
    )
    if len(gaps) < 10:
        return UNKNOWN, f"{found}, too few to confirm"
    groups = query_groups(result._measured)
    gap = mean_interval(gaps, bounds=(-1, 1), groups=None if groups is None else groups[used])
    return (
        HOLDS if gap.low > 0 else UNKNOWN,
        f"{found}; on unseen responses by {with_interval(*gap)}",
    )


def beats_bon(result: Evaluation, method: str) -> Finding:
    verdicts, told = [], []
    for name, found in result.metrics["verifiers"].items():
        rows = [row for row in found[method] if row["n"] in (2, 4, 8)]
        if not rows:
            verdicts.append(UNKNOWN)
            told.append(f"{name}: no threshold costs 2 and lets every query stop")
            continue
        gains = {row["n"]: row["over_bon"] for row in rows}
        verdicts += [above(gain["low"], gain["high"], 0) for gain in gains.values()]
        n = min(gains, key=lambda n: gains[n]["difference"])
        told.append(f"{name}: {with_interval(*gains[n].values())} at cost {n}")
    return overall(verdicts), f"smallest gain: {'; '.join(told)}"


def matches_bo25(result: Evaluation, cost: int = 12) -> Finding:
    verdicts, told = [], []
    for name, found in result.metrics["verifiers"].items():
        (row,) = (row for row in found["capped_rs"] if row["n"] == cost)
        pools, share = result._measured, row["share_at_higher"]
        ranking = rank_pools(pools, name)
        thresholds = [np.inf if t is None else t for t in row["thresholds"]]
        capped = ranking.capped_rs(thresholds, 25)[0] @ [1 - share, share]
        gap = paired_interval(capped, ranking.bon(25), groups=query_groups(pools))
        verdicts.append(above(gap.low, gap.high, -MATCH_TOLERANCE))
        told.append(f"{name}: {with_interval(*gap)}")
    return overall(verdicts), f"at cost {cost}, minus Bo25: {'; '.join(told)}"


def never_stops(result: Evaluation) -> Finding:
    counts = {
        name: found["fixed_thresholds"][-1]["never_stop"]
        for name, found in result.metrics["verifiers"].items()
    }
    told = "; ".join(f"{name}: {count}" for name, count in counts.items())
    return HOLDS if any(counts.values()) else FAILS, (
        f"of {len(result._measured):,} queries, those with no score in the top quarter: {told}"
    )


def markdown(findings: dict[str, dict[str, Finding]], descriptions: dict[str, str]) -> str:
    """The verdicts of all data sets in one table, and then each one's measurements."""

    claims = next(iter(findings.values()))
    verdicts = ([claim, *(found[claim][0] for found in findings.values())] for claim in claims)
    parts = [_table(["Claim", *findings], verdicts)]
    parts += [measurements(name, descriptions[name], found) for name, found in findings.items()]
    return "\n\n".join(parts) + "\n"


def measurements(name: str, description: str, findings: dict[str, Finding]) -> str:
    """One data set's verdicts, each with what was measured, as Markdown."""
    rows = ([claim, *finding] for claim, finding in findings.items())
    table = _table(["Claim", "Verdict", "Measured"], rows)
    return f"## {_as_text(name)}\n\n{_as_text(description)}\n\n{table}"


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(_as_text, line))} |" for line in lines)


def _as_text(text: str) -> str:
    """A user's names must not turn into markup."""
    return re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", printable(text))
