"""The metrics in words: the answers that open a report, and the text for a terminal."""

import itertools
import statistics
import textwrap
from collections.abc import Sequence

from rocjax.evaluation.methods import METHODS, Row
from rocjax.evaluation.tables import Cell, Table, printable
from rocjax.words import counted

SHOWN = 6  # verifiers that a figure can tell apart


def standings(metrics: Row) -> list[str]:
    """The verifiers by mean BoN accuracy over the budgets, best first."""
    verifiers = metrics["verifiers"]
    return sorted(verifiers, key=lambda name: -sum(r["accuracy"] for r in verifiers[name]["bon"]))


def highlighted(metrics: Row) -> list[str]:
    """The verifiers that figures draw in colour: all, or those that lead anywhere and the next."""
    if len(metrics["verifiers"]) <= SHOWN:
        return list(metrics["verifiers"])
    order = standings(metrics)
    leaders = [row["verifier"] for row in metrics["comparisons"]["best"] if not row["tied"]]
    return sorted(list(dict.fromkeys(leaders + order))[:SHOWN], key=order.index)


def budget_names(metrics: Row, prefix: str) -> list[str]:
    """Column headings, with a dagger on the budgets beyond most pools."""
    budgets = metrics["data"]["budgets"]
    return [f"{prefix}{row['n']}{'' if row['supported'] else '†'}" for row in budgets]


def describe_data(metrics: Row) -> str:
    """One sentence on the size of the data."""
    data = metrics["data"]
    size = data["pool_size"]
    each = f"{size['min']:,} to {size['max']:,}" if size["min"] < size["max"] else size["max"]
    return (
        f"{counted(data['queries'])}, pools of {each}, base rate {data['base_rate']:.3f}; "
        f"{data['mixed_queries']:,} with both correct and wrong responses."
    )


def bon_table(metrics: Row) -> Table:
    """BoN accuracy without replacement, by verifier and budget."""
    leaders = metrics["comparisons"]["best"]
    rows: list[list[object]] = []
    for name in standings(metrics):
        own = metrics["verifiers"][name]
        cells = [
            interval_cell(row, strong=best["verifier"] == name and _leads(best))
            for row, best in zip(own["bon"], leaders, strict=True)
        ]
        rows.append([name, interval_cell(own["auroc"], "mean"), *cells])
    rows.append(["pass@N (oracle)", None, *map(interval_cell, metrics["references"]["pass_at_n"])])
    short = [row["short_queries"] for row in metrics["data"]["budgets"]]
    if any(short):
        rows.append(["queries with fewer than N", "", *short])
    return Table(
        ["verifier", "AUROC", *budget_names(metrics, "Bo")],
        rows,
        "Best-of-N accuracy without replacement: the mean over all queries, with its 95% bootstrap "
        "interval. The best of several verifiers is bold. AUROC is the mean over the queries "
        "with both classes. " + _short_note(metrics),
    )


def interval_cell(row: Row | None, key: str = "accuracy", *, strong: bool = False) -> Cell | None:
    """A value over its interval. Anything but an accuracy or a mean carries its sign."""
    if row is None:
        return None
    form = ".3f" if key in ("accuracy", "mean") else "+z.3f"
    return Cell(f"{row[key]:{form}}", f"{row['low']:{form}} to {row['high']:{form}}", strong)


def terminal_text(metrics: Row) -> str:
    """The BoN table, between a line on the data and the main answers."""
    rows = [row for own in metrics["verifiers"].values() for row in own["bon"]]
    reach = max(max(r["high"] - r["accuracy"], r["accuracy"] - r["low"]) for r in rows)
    notes = [
        f"Best-of-N accuracy without replacement; 95% intervals reach up to ±{reach:.3f}. "
        + _short_note(metrics),
        *(_best(metrics) if len(metrics["verifiers"]) > 1 else []),
    ]
    wrapped = [textwrap.fill(printable(note), 100, subsequent_indent="  ") for note in notes]
    return "\n".join([describe_data(metrics), "", bon_table(metrics).text(), "", *wrapped])


def answers(metrics: Row) -> list[tuple[str, str]]:
    """The questions that a reader comes with, and their answers."""
    several = len(metrics["verifiers"]) > 1
    found = {
        "Best verifier" if several else "What it buys": _best(metrics),
        "Where curves cross": _crossings(metrics) if several else [],
        "Where more samples hurt": _hurts(metrics),
        "RS against BoN": _rs_against_bon(metrics),
        "How well theory predicted": _prediction(metrics),
        "Take care": _cautions(metrics),
    }
    return [(heading, "\n".join(lines)) for heading, lines in found.items() if lines]


def find_pair(metrics: Row, first: str, second: str, n: int) -> Row:
    """The comparison `first - second` at one budget."""
    for row in metrics["comparisons"]["pairs"]:
        if (row["n"], row["first"], row["second"]) == (n, first, second):
            return row
        if (row["n"], row["first"], row["second"]) == (n, second, first):
            flipped = {"difference": -row["difference"], "low": -row["high"], "high": -row["low"]}
            return row | flipped | {"first": first, "second": second}
    raise KeyError((first, second, n))


def _leads(best: Row) -> bool:
    return best["runner_up"] is not None and not best["tied"]


def _short_note(metrics: Row) -> str:
    budgets = metrics["data"]["budgets"]
    if not budgets[-1]["short_queries"]:
        return "No query has fewer than N responses."
    beyond = "" if budgets[-1]["supported"] else "; † marks budgets where most do"
    return f"A query with fewer than N responses uses all it has{beyond}."


def _with_interval(row: Row, key: str = "accuracy") -> str:
    cell = interval_cell(row, key)
    assert cell is not None
    return f"{cell.text} ({cell.detail})"


def _some(items: Sequence[str], most: int = 4, joiner: str = ", ") -> str:
    more = f"{joiner}and {len(items) - most} more" if len(items) > most else ""
    return joiner.join(items[:most]) + more


def _largest_supported(metrics: Row) -> int:
    """The position of the largest budget that most pools support, or else of the smallest."""
    return max(sum(row["supported"] for row in metrics["data"]["budgets"]) - 1, 0)


def _best(metrics: Row) -> list[str]:
    if len(metrics["verifiers"]) == 1:
        ((name, own),) = metrics["verifiers"].items()
        at = _largest_supported(metrics)
        return [
            f"{name} reaches {_with_interval(own['bon'][at])} at Bo{own['bon'][at]['n']}, from a "
            f"base rate of {metrics['data']['base_rate']:.3f}. A perfect verifier would reach "
            f"{metrics['references']['pass_at_n'][at]['accuracy']:.3f}."
        ]
    named = zip(budget_names(metrics, "Bo"), metrics["comparisons"]["best"], strict=True)
    # With one sample there is nothing to choose from.
    contests = [(label, row) for label, row in named if row["n"] > 1]
    lines = []
    for _, group in itertools.groupby(
        contests, lambda c: c[1]["tied"] or (c[1]["verifier"], set(c[1]["not_told_apart"]))
    ):
        labels, rows = zip(*group, strict=True)
        span = labels[0] if len(labels) == 1 else f"{labels[0]} to {labels[-1]}"
        last = rows[-1]
        if last["tied"]:
            lines.append(f"{span}: the top verifiers are tied.")
            continue
        gap = find_pair(metrics, last["verifier"], last["runner_up"], last["n"])
        verdict = (
            "significantly ahead of every other"
            if last["significant"]
            else f"but not significantly ahead of {_some(last['not_told_apart'])} when all "
            "comparisons are allowed for"
        )
        lines.append(
            f"{span}: {last['verifier']}, {verdict}. At {labels[-1]} it leads "
            f"{last['runner_up']} by {_with_interval(gap, 'difference')}."
        )
    return lines or ["With one sample, every verifier has the base rate."]


def _crossings(metrics: Row) -> list[str]:
    order = standings(metrics)
    crossings = sorted(
        metrics["comparisons"]["crossings"],
        key=lambda row: order.index(row["leads_before"]) + order.index(row["leads_after"]),
    )
    lines = []
    for significant, opening in ((True, "Significant"), (False, "Seen, but not significant")):
        told = [
            f"{row['leads_after']} overtakes {row['leads_before']} between "
            f"Bo{row['between'][0]} and Bo{row['between'][1]}"
            for row in crossings
            if row["significant"] == significant
        ]
        if told:
            lines.append(f"{opening}: {_some(told, 3 if significant else 2, '; ')}.")
    return lines or ["No two curves cross at these budgets."]


def _hurts(metrics: Row) -> list[str]:
    peaks = [(name, metrics["verifiers"][name]["peak"]) for name in standings(metrics)]
    falling = [(name, peak) for name, peak in peaks if peak["fall"]]
    if not falling:
        return ["Nowhere: no verifier ends below its best accuracy at these budgets."]
    lines = []
    for significant, opening in ((True, "Significant"), (False, "Seen, but not significant")):
        told = [
            f"{name} peaks at Bo{peak['n']} and loses {peak['fall']['difference']:.2g} by "
            f"Bo{peak['fall']['n']}"
            for name, peak in falling
            if peak["fall"]["significant"] == significant
        ]
        if told:
            lines.append(f"{opening}: {_some(told, 3, '; ')}.")
    return [*lines, "Each peak is chosen on these pools, so its accuracy is optimistic."]


def _rs_against_bon(metrics: Row) -> list[str]:
    above_one = [n for n in metrics["settings"]["budgets"] if n > 1]
    if not above_one:
        return []
    name, n = standings(metrics)[0], min(above_one, key=lambda n: abs(n - 4))
    told = [
        f"{METHODS[method].title} ({kind}) {_with_interval(row['over_bon'], 'difference')}"
        for method, kind in (("rs", "needs an oracle"), ("capped_rs", "deployable"))
        for row in metrics["verifiers"][name][method]
        if row["n"] == n
    ]
    return [
        f"With {name} at a mean cost of {n}, accuracy minus that of Bo{n}, all drawing from the "
        f"pools with replacement: {'; '.join(told)}."
    ]


def _prediction(metrics: Row) -> list[str]:
    lines = []
    for method, title in (("bon", "BoN"), ("rs", "Per-query RS")):
        rows = [
            row | {"verifier": name}
            for name, own in metrics["verifiers"].items()
            for row in own["held_out"][method]
            if row["n"] > 1
        ]
        if rows:
            worst = max(rows, key=lambda row: abs(row["error"]))
            error, noise = (
                statistics.median(row[key] for row in rows)
                for key in ("query_error", "query_noise")
            )
            lines.append(
                f"{title}, predicted from half of each pool and measured on the other half: a "
                f"query is typically off by {error:.3f}, of which sampling noise alone gives "
                f"{noise:.3f}. The mean over queries is furthest off for {worst['verifier']} at "
                f"budget {worst['n']}, by {_with_interval(worst, 'error')}."
            )
    return lines or ["The pools are too small to predict one half from the other."]


def _cautions(metrics: Row) -> list[str]:
    data, lines = metrics["data"], []
    if data["queries"] < 30:
        lines.append(f"With only {counted(data['queries'])}, intervals over queries are rough.")
    if not data["mixed_queries"]:
        lines.append("No pool has both classes, so no verifier can change any result.")
    if beyond := [row for row in data["budgets"] if not row["supported"]]:
        lines.append(
            f"Budgets from {beyond[0]['n']} up (†) are beyond the pools, with "
            f"{counted(beyond[0]['short_queries'])} of {data['queries']:,} holding fewer "
            "responses. A flat curve there is no sign of a limit."
        )
    if data["looks_curated"]:
        lines.append(
            "Many pools hold exactly the same number of correct or of wrong responses, as if kept "
            "to a quota. Then the accuracies describe these pools and not the generator"
            + (", and a vote count leaks the label." if data["votes_on"] else ".")
        )
    return lines
