"""What the report's page says, section by section."""

from collections.abc import Mapping, Sequence
from typing import Any

from rocjax.evaluation import queries, summary
from rocjax.evaluation.methods import METHODS, Row
from rocjax.evaluation.page import Facts, Picture, Section
from rocjax.evaluation.summary import interval_cell
from rocjax.evaluation.tables import Cell, Table
from rocjax.pools import Pool

CAPTIONS = {
    "scaling": "Mean accuracy over queries. Lines are theory, markers an independent simulation of "
    "the same rule, and bands 95% intervals over queries. BoN draws without replacement here and "
    "RS with it, so compare the two in the section on methods.",
    "differences": "Paired differences with 95% intervals. Each interval holds for its own pair "
    "and budget; the p-values in the table allow for having picked among all of them.",
    "methods": "All methods draw with replacement. Lines are theory and markers simulation; the "
    "votes are simulated. Dashed methods need an oracle. A line ends where its method cannot "
    "spend the budget. RS can pass pass@N, because it draws more where it needs to.",
    "samples-needed": "Samples needed to reach one threshold, without a cap. Bars are theory. A "
    "query never stops if no response of its pool reaches the threshold.",
    "roc": "Left: the queries' own ROC curves, averaged at equal acceptance rates, as a summary "
    "only. Right: the same as p(u), over all queries. A budget's accuracy is a weighted mean of p.",
    "budget-weights": "A small budget weighs most of the ROC curve, a large one only the corner at "
    "the origin. RS at cost C weighs the top 1/C of a pool evenly; BoN reaches further down.",
    "held-out": "Top: the error of the mean, with 95% intervals over queries. Bottom: the error "
    "for a single query, beside the noise that the measurement would have if the prediction were "
    "exactly right. The rest comes from estimating a ROC curve on half a pool.",
    "query": "Lines are theory and markers simulated runs, both drawing with replacement.",
}
_WRONG_SHOWN = 5


def sections(
    pools: Sequence[Pool], metrics: Row, pngs: Mapping[str, bytes], drawn: Sequence[int]
) -> list[Section]:
    """The page. `pngs` holds the figures by name, and `drawn` the queries that have one."""
    order, shown = summary.standings(metrics), summary.highlighted(metrics)

    def picture(name: str) -> list[Picture]:
        return [Picture(pngs[name], CAPTIONS[name])] if name in pngs else []

    explorer, embedded = queries.explorer(pools, order, shown, drawn)
    left_out = (
        f" To keep the page small it holds {embedded:,} of the {len(pools):,} queries; add another "
        "with --query ID."
    )
    fixed = _thresholds_table(metrics)
    saved = [Picture(pngs[f"query-{i + 1}"], CAPTIONS["query"]) for i in range(len(drawn))]
    return [
        Section("Answers", [Facts(summary.answers(metrics)), summary.bon_table(metrics)]),
        Section(
            "One query",
            [
                f"The paper's three panels. {CAPTIONS['query']} The axis ends at the pool's size."
                + (left_out if embedded < len(pools) else ""),
                explorer,
                Section("The queries saved as figures", saved),
            ],
        ),
        Section("All queries", [*picture("scaling"), *picture("differences"), *_leaders(metrics)]),
        Section(
            "Methods at equal cost",
            [
                _methods_text(metrics),
                *picture("methods"),
                *_first_open([(name, _methods_table(metrics, name)) for name in order]),
                *picture("samples-needed"),
                Section("What one threshold does", [fixed]) if len(order) > 3 else fixed,
            ],
        ),
        Section("What a budget weighs", [*picture("roc"), *picture("budget-weights")]),
        Section(
            "Prediction and its limits",
            [
                "Theory and simulation on the same pool agree by construction. So here the paper's "
                "formulas predict from a random half of each pool, and the rule is run on the "
                "other half, using each response once. Near the size of a half, part of the error "
                "is the method's own: the formula for BoN draws with replacement, and RS is "
                "measured only on queries whose other half reaches the threshold.",
                *picture("held-out"),
                Section("The errors as a table", [_held_out_table(metrics)]),
                _limit_table(metrics),
            ],
        ),
        Section(
            "Highest-scored wrong responses",
            _first_open([(name, _wrong_table(pools, name, len(order))) for name in order]),
        ),
    ]


def _first_open(tables: Sequence[tuple[str, Table | str]]) -> list[Any]:
    """The leading verifier's table, and the others' folded away."""
    folded = [Section(name, [table]) for name, table in tables[1:]]
    if len(folded) > 3:
        folded = [Section(f"The other {len(folded)} verifiers", folded)]
    return [tables[0][1], *folded]


def _leaders(metrics: Row) -> list[Table]:
    rows = []
    named = zip(summary.budget_names(metrics, "Bo"), metrics["comparisons"]["best"], strict=True)
    for label, best in named:
        if best["runner_up"] is not None and best["n"] > 1:
            pair = summary.find_pair(metrics, best["verifier"], best["runner_up"], best["n"])
            lead, p = interval_cell(pair, "difference"), pair["p_adjusted"]
            close = ", ".join(best["not_told_apart"] or ["none"])
            p_text = "< 0.001" if p < 0.001 else p
            rows.append([label, best["verifier"], best["runner_up"], lead, p_text, close])
    header = ["budget", "best", "runner-up", "lead", "adjusted p", "not significantly behind"]
    caption = (
        "The best verifier is chosen on these pools, so its lead is optimistic. A difference is "
        "significant if its p-value, adjusted for all pairs of verifiers at all budgets, is at "
        "most 0.05. tables/pairs.csv has every pair."
    )
    return [Table(header, rows, caption, prose=(0, 1, 2, 5))] if rows else []


def _methods_text(metrics: Row) -> str:
    oracles = "; ".join(f"{m.title} uses {m.oracle}" for m in METHODS.values() if m.oracle)
    votes = {
        "answers": "Votes count the final answers.",
        "responses": "Votes count identical responses, as the pools have no answers.",
        None: "There are no votes, as the pools have no answers to count.",
    }[metrics["data"]["votes_on"]]
    if metrics["data"]["votes_on"] and metrics["data"]["looks_curated"]:
        votes += " These pools look kept to a quota, so a vote count leaks the label."
    return (
        "Here each pool stands in for its generator: every method draws from it with replacement, "
        "so BoN differs from the table above. Near the pool's size repeated draws cost BoN more "
        "than RS, which overstates the lead that RS would have on the generator. "
        "One-threshold RS and capped RS (at most "
        f"{metrics['settings']['cap']} samples) can be deployed. Oracles cannot: {oracles}. {votes}"
    )


def _methods_table(metrics: Row, name: str) -> Table:
    series = metrics["verifiers"][name] | metrics["references"]
    rows = []
    for key, method in METHODS.items():
        by_budget = {row["n"]: row for row in series[key]}
        if by_budget:
            fitted = "*" if "thresholds" in series[key][0] else ""
            cells = [_method_cell(by_budget.get(n)) for n in metrics["settings"]["budgets"]]
            rows.append([method.title + fitted + (" (oracle)" if method.oracle else ""), *cells])
    return Table(
        [name, *summary.budget_names(metrics, "cost ")],
        rows,
        "Accuracy at each mean cost, over the 95% interval of its difference from BoN. * The "
        "threshold is set on these pools' scores, to spend the budget exactly. A dash: some query "
        "would never stop, or the budget is above the cap. tables/methods.csv adds the thresholds "
        "and one run for each query with its exact 90% interval.",
    )


def _method_cell(row: Row | None) -> Cell | None:
    if row is None:
        return None
    gain = interval_cell(row.get("over_bon"), "difference")
    return Cell(f"{row['accuracy']:.3f}", gain.detail if gain and row["n"] > 1 else "")


def _thresholds_table(metrics: Row) -> Table:
    keys = ("never_stop", "accuracy_if_stops", "cost_if_stops", "capped_accuracy", "capped_cost")
    given = metrics["settings"]["thresholds"] is not None
    return Table(
        [
            *("verifier", "threshold", "queries that never stop", "accuracy of the others"),
            *("their cost", "capped: accuracy", "capped: cost"),
        ],
        [
            [name, f"{row['threshold']:.4g}", *(row[key] for key in keys)]
            for name in summary.standings(metrics)
            for row in metrics["verifiers"][name]["fixed_thresholds"]
        ],
        ("The thresholds were given. " if given else "The thresholds are these scores' quartiles. ")
        + "The queries that stop are the easier ones, so their accuracy flatters the rule.",
    )


def _held_out_table(metrics: Row) -> Table:
    return Table(
        [
            *("verifier", "method", "budget", "cost spent", "queries", "predicted", "measured"),
            *("error", "error of a query", "its sampling noise"),
        ],
        [
            [
                *(name, title, row["n"], f"{row.get('cost', row['n']):.3g}", row["queries"]),
                *(row["predicted"], row["measured"], interval_cell(row, "error")),
                *(row["query_error"], row["query_noise"]),
            ]
            for name in summary.standings(metrics)
            for method, title in (("bon", "BoN"), ("rs", "RS"))
            for row in metrics["verifiers"][name]["held_out"][method]
        ],
        "A query counts if its second half holds the budget and, for RS, an accepted response.",
        prose=(0, 1),
    )


def _limit_table(metrics: Row) -> Table:
    def slope_text(value: float | None) -> str:
        return "∞" if value is None else f"{value:.3g}"

    rows = []
    for name in summary.standings(metrics):
        limit = metrics["verifiers"][name]["limit"]
        row: list[Any] = [
            name,
            *(interval_cell(limit[k]) for k in ("from_top_1", "from_top_sqrt_k")),
        ]
        if slope := limit["origin_slope"]:
            bounds = f"{slope_text(slope['low'])} to {slope_text(slope['high'])}"
            row += [Cell(slope_text(slope["median"]), bounds), f"{slope['responses']:g}"]
            row.append(f"{slope['unbounded_queries']:,} of {metrics['data']['mixed_queries']:,}")
        rows.append(row + [None] * (6 - len(row)))
    return Table(
        [
            *("verifier", "limit, from the top response", "limit, from the top √K"),
            *("median T′(0)", "responses behind it", "queries with no upper bound"),
        ],
        rows,
        "The high-compute limit depends on the slope T′(0) at the origin, which a pool of K "
        "responses barely shows. Both estimates assume that the curve runs straight on from the "
        "top responses; the paper proves that it need not, and the 95% intervals over queries do "
        "not cover that. If the two differ, the limit has not been reached. Under T′(0) are the "
        "medians of the queries' exact 90% bounds; tables/queries.csv has each query's.",
    )


def _wrong_table(pools: Sequence[Pool], name: str, verifiers: int) -> Table | str:
    rows = []
    for pool, place, correct in queries.worst_responses(pools, name, _WRONG_SHOWN):
        text = f"response {place + 1}" if pool.responses is None else pool.responses[place]
        most = 600 if verifiers <= summary.SHOWN else 300
        reference = "" if pool.reference is None else f"reference: {pool.reference}"
        rows.append(
            [
                Cell(pool.id, f"{correct} of {len(pool)} correct"),
                f"{pool.column(name)[place]:.4g}",
                Cell(queries.shorten(pool.prompt_text, most), queries.shorten(reference, 120)),
                queries.shorten(text, most),
            ]
        )
    if not rows:
        return f"{name} ranks no wrong response first."
    return Table(
        ["query", "score", "prompt", f"wrong response that {name} ranks first"],
        rows,
        "What a large budget selects, alone or in a tie. Pools that hold a correct response come "
        "first. Label slips show up here too.",
        prose=(0, 2, 3),
    )
