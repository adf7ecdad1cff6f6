"""What the report says when its target is not the labels."""

from rocjax.evaluation.statistics.results import Statistics
from rocjax.support.tables import Table, interval_cell, with_interval
from rocjax.support.words import counted


def statement(stats: Statistics) -> list[str]:
    """What the figures measure, and the true accuracy beside it."""
    target, lines = stats.target, []
    if stats.data.labels_from_steps:
        lines.append("Without labels, a response counts as correct if all its steps are.")
    if target.kind == "majority":
        lines.append(
            "These figures measure agreement with each pool's most frequent answer, and not "
            "accuracy. A response is called correct here if it has that answer."
        )
    elif target.kind == "score":
        lines.append(
            f"These figures measure agreement with the score column {target.column}, and not "
            "accuracy. The reward is its score for the selected response."
        )
    if (truth := stats.true_accuracy) and stats.verifiers:
        (name, row), at = next(iter(stats.rows().items())), stats.largest_supported
        own, true = row.bon[at], truth.bon[name][at]
        some = f" on the {counted(truth.queries)} with labels" * (
            truth.queries < stats.data.queries
        )
        lines.append(
            f"At Bo{own.n}, where the {stats.noun} of {name} is {own.accuracy:{stats.spec}}, "
            f"its true accuracy{some} is "
            f"{with_interval(true.accuracy, true.low, true.high, '.3f')}, "
            f"against {truth.base_rate:.3f} for a random pick."
        )
    elif target.is_proxy and not truth:
        lines.append("The pools have no labels, so true accuracy is unknown.")
    return lines


def left_out(stats: Statistics) -> list[str]:
    """What needs labels, and how rewards can give them."""
    if not stats.target.graded:
        return []
    always = "Two-tier RS, T′(0) and the page's choice of a query are defined for labels only."
    if (threshold := stats.settings.reward_threshold) is None:
        return [
            "ROC curves, AUROC and pass@N are left out, because they need labels. With "
            f"--reward-threshold, a reward that reaches it counts as correct for them. {always}"
        ]
    return [
        f"For ROC curves, AUROC and pass@N, a reward of at least {threshold:g} counts as correct. "
        + always
    ]


def accuracy_table(
    stats: Statistics, *, threshold: bool = False, marks: bool = True
) -> Table | None:
    """True accuracy, or else the share of selected responses that reach the reward's threshold."""
    if (found := stats.above_threshold if threshold else stats.true_accuracy) is None:
        return None
    curves = [
        *((name, found.bon[name]) for name in stats.rows()),
        ("pass@N (oracle)", found.pass_at_n),
    ]
    daggers = ["" if budget.supported else "†" for budget in stats.data.budgets]
    rows = [
        [
            name,
            *(
                interval_cell(p.accuracy, p.low, p.high, mark="" if marks else dagger)
                for p, dagger in zip(curve, daggers, strict=True)
            ),
        ]
        for name, curve in curves
    ]
    title, caption = "true accuracy", "The accuracy of the same picks by the pools' own labels"
    if threshold:
        title = f"reward ≥ {stats.settings.reward_threshold:g}"
        caption = "The share of the same picks whose reward reaches the threshold"
    if marks:
        caption += f", on {counted(found.queries)}"
    budgets = [
        f"Bo{n}{dagger * marks}" for n, dagger in zip(stats.settings.budgets, daggers, strict=True)
    ]
    return Table([title, *budgets], rows, f"{caption}, with 95% intervals.")
