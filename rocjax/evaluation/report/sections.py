"""What the report's page says, section by section."""

from collections.abc import Mapping, Sequence
from typing import Any

from rocjax.evaluation.figures.style import MAX_HIGHLIGHTED, highlighted
from rocjax.evaluation.report import groups, rules, steps, summary, target
from rocjax.evaluation.report.explorer import explorer
from rocjax.evaluation.report.page import Facts, Notices, Picture, Section
from rocjax.evaluation.report.steps import over_interval
from rocjax.evaluation.statistics.methods import METHODS
from rocjax.evaluation.statistics.queries import worst_responses
from rocjax.evaluation.statistics.results import Evaluated, Statistics
from rocjax.support.tables import Cell, Table, interval_cell
from rocjax.support.words import shorten

CAPTIONS = {
    "scaling": "Mean {noun} over queries. Lines are theory, hollow markers an independent "
    "simulation of the same rule, and bands 95% intervals. BoN draws without replacement here and "
    "RS with it, so compare the two under Rules at equal cost.",
    "rules": "Each point is the best rule of its kind within one budget, drawn at what it spends. "
    "Dashed rules can stop early. Bars are 95% intervals over queries.",
    "differences": "Paired differences with 95% intervals. Each interval holds for its own pair "
    "and budget; the p-values in tables/pairs.csv allow for having picked among all of them.",
    "methods": "All methods draw with replacement. Lines are theory and markers simulation; the "
    "votes are simulated. Dashed methods need an oracle. A line ends where its method cannot "
    "spend the budget. RS can pass pass@N, because it draws more where it needs to.",
    "samples-needed": "Samples needed to reach one threshold, without a cap. Bars are theory. A "
    "query never stops if no response of its pool reaches the threshold.",
    "roc": "The mean {noun} of a response by its rank, over all queries. A budget's {noun} is a "
    "weighted mean of it. Any ROC curve above it is the mean of the queries with both classes, at "
    "equal acceptance rates, and is a summary only.",
    "budget-weights": "A small budget weighs most of the ROC curve, a large one only the corner at "
    "the origin. RS at cost C weighs the top 1/C of a pool evenly; BoN reaches further down.",
    "held-out": "Top: the error of the mean, with 95% intervals over queries, and apart from it "
    "the bias that comes from taking half a pool for the generator. Bottom: the whole error for a "
    "single query, beside the noise that the measurement would have if the prediction were "
    "exactly right. The rest comes from estimating a ROC curve on half a pool.",
    "groups": "Each group at one budget, with 95% intervals over its queries.",
    "references": "The majority vote and a perfect verifier, with 95% intervals over queries.",
    "query": "Lines are theory and markers simulated runs, both drawing with replacement.",
}
_WRONG_SHOWN = 5


def sections(
    evaluation: Evaluated, pngs: Mapping[str, bytes], drawn: Sequence[int]
) -> list[Section]:
    """The page. `pngs` holds the figures by name, and `drawn` the queries that have one."""
    stats = evaluation.statistics
    order = stats.standings()

    def picture(name: str, caption: str | None = None) -> list[Picture]:
        text = CAPTIONS[caption or name].format(noun=stats.noun)
        return [Picture(pngs[name], text)] if name in pngs else []

    notices = summary.warnings(stats.findings)
    statement = target.statement(stats)
    advice = [rules.recommendations(stats, stats.deployment)] if stats.deployment else []
    advice = [] if steps.only_steps(stats) else advice
    main = summary.main_tables(stats).values()
    opening = [
        *([Section("Warnings", [Notices(notices)])] if notices else ()),
        *([Section("What is measured", [Notices(statement)])] if statement else ()),
        Section("Answers", [Facts(summary.answers(stats)), *advice, *main]),
    ]
    for field, name in groups.file_names(stats).items():
        blocks: list[Any] = [*picture(name, "groups"), *groups.tables(field, stats).values()]
        if advice and (by_group := groups.rules_table(field, stats)):
            blocks.append(Section("The rule to deploy in each group", [by_group]))
        opening.append(Section(f"By {field}", blocks))
    if steps.only_steps(stats):
        return opening
    if combining := steps.combining_table(stats):
        opening.append(Section("Combining steps", [combining, *steps.notes(stats)]))
    if found := stats.deployment:
        blocks = [
            rules.introduction(stats, found),
            *picture("rules"),
            rules.kinds_table(stats, found),
        ]
        opening.append(Section("Rules at equal cost", blocks))
    if not stats.verifiers:
        return [*opening, Section("All queries", picture("references"))]
    fixed = _thresholds_table(stats)
    saved = [own for i in range(len(drawn)) for own in picture(f"query-{i + 1}", "query")]
    others = [Section(name, [_wrong_table(evaluation, name)]) for name in order[1:]]
    if len(others) > 3:
        others = [Section(f"The other {len(others)} verifiers", others)]
    return [
        *opening,
        Section("One query", saved if stats.target.graded else _explorer(evaluation, saved, drawn)),
        Section("All queries", [*picture("scaling"), *picture("differences")]),
        Section(
            "The paper's methods",
            [
                _methods_text(stats),
                *picture("methods"),
                _methods_table(stats, order[0]),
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
                "other half, using each response once. The formulas take that half for the "
                "generator, which biases them as the budget nears its size. The error of the "
                "theory is what is left without that bias: for BoN by drawing without "
                "replacement, and for RS by setting the threshold just below the top responses. "
                "tables/held-out.csv has every error.",
                *picture("held-out"),
                _limit_table(stats),
            ],
        ),
        Section(
            "The worst picks" if stats.target.graded else "Highest-scored wrong responses",
            [_wrong_table(evaluation, order[0]), *others],
        ),
    ]


def _explorer(evaluation: Evaluated, saved: list[Picture], drawn: Sequence[int]) -> list[Any]:
    pools, stats = evaluation._measured, evaluation.statistics
    widget, embedded = explorer(pools, stats.standings(), highlighted(stats), drawn, stats.noun)
    left_out = (
        f" To keep the page small it holds {embedded:,} of the {len(pools):,} queries; add another "
        "with --query ID."
    )
    return [
        f"The paper's three panels. {CAPTIONS['query']} The axis ends at the pool's size."
        + (left_out if embedded < len(pools) else ""),
        widget,
        Section("The queries saved as figures", saved),
    ]


def _methods_text(stats: Statistics) -> str:
    oracles = "; ".join(f"{m.title} uses {m.oracle}" for m in METHODS.values() if m.oracle)
    votes = {
        "answers": "Votes count the final answers.",
        "responses": "Votes count identical responses, as the pools have no answers.",
        None: "There are no votes, as the pools have no answers to count.",
    }[stats.data.votes_on]
    if stats.data.votes_on and stats.data.looks_curated:
        votes += " These pools look kept to a quota, so a vote count leaks the label."
    return (
        "Here each pool stands in for its generator, as in the paper: every method draws from it "
        "with replacement, so the values differ from those above. Near the pool's size repeated "
        "draws cost BoN more than RS, which overstates the lead that RS would have on the "
        "generator. One-threshold RS and capped RS (at most "
        f"{stats.settings.cap} samples) can be deployed. That cap is fixed, so capped RS can do "
        "worse here than under Rules at equal cost, where the cap is chosen for each budget. "
        f"Oracles cannot be deployed: {oracles}. {votes}"
    )


def _methods_table(stats: Statistics, name: str) -> Table:
    rows = []
    for key, method in METHODS.items():
        if points := stats.curve(name, key):
            fitted = "*" if points[0].chosen_on_these_pools else ""
            by_budget = {
                p.n: over_interval(p.accuracy, p.n > 1 and p.over_bon, stats.spec) for p in points
            }
            cells = [by_budget.get(n) for n in stats.settings.budgets]
            rows.append([method.title + fitted + (" (oracle)" if method.oracle else ""), *cells])
    return Table(
        [name, *summary.budget_names(stats, "cost ")],
        rows,
        f"{stats.noun.title()} at each mean cost, over the 95% interval of its difference from "
        "BoN. * The threshold is set on these pools' scores, to spend the budget exactly. A dash: "
        "some query would never stop, or the budget is above the cap. tables/methods.csv adds the "
        "other verifiers, the thresholds, and one run for each query with its 90% interval.",
    )


def _thresholds_table(stats: Statistics) -> Table:
    given = stats.settings.thresholds is not None
    return Table(
        [
            *("verifier", "threshold", "queries that never stop", f"{stats.noun} of the others"),
            *("their cost", f"capped: {stats.noun}", "capped: cost"),
        ],
        [
            [
                *(name, f"{t.threshold:.4g}", t.never_stop),
                None if t.accuracy_if_stops is None else f"{t.accuracy_if_stops:{stats.spec}}",
                *(t.cost_if_stops, f"{t.capped_accuracy:{stats.spec}}", t.capped_cost),
            ]
            for name in stats.standings()
            for t in stats.verifiers[name].fixed_thresholds
        ],
        ("The thresholds were given. " if given else "The thresholds are these scores' quartiles. ")
        + f"The queries that stop are the easier ones, so their {stats.noun} is optimistic.",
    )


def _limit_table(stats: Statistics) -> Table:
    def slope_text(value: float | None) -> str:
        return "∞" if value is None else f"{value:.3g}"

    rows = []
    for name in stats.standings():
        limit = stats.verifiers[name].limit
        estimates = limit.from_top_1, limit.from_top_sqrt_k
        row: list[object] = [
            name,
            *(interval_cell(e.accuracy, e.low, e.high, stats.spec) for e in estimates),
        ]
        if slope := limit.origin_slope:
            bounds = f"{slope_text(slope.low)} to {slope_text(slope.high)}"
            row += [Cell(slope_text(slope.median), bounds), f"{slope.responses:g}"]
            row.append(f"{slope.unbounded_queries:,} of {stats.data.mixed_queries:,}")
        rows.append(row + [None] * (6 - len(row)))
    header = ["verifier", "limit, from the top response", "limit, from the top √K"]
    if stats.target.graded:
        return Table(
            header,
            [row[:3] for row in rows],
            "The mean reward at a very large budget, if the responses that a larger pool would add "
            "at the top were like these. If the two differ, the limit has not been reached.",
        )
    return Table(
        [*header, "median T′(0)", "responses behind it", "queries with no upper bound"],
        rows,
        "The high-compute limit depends on the slope T′(0) at the origin, which a pool of K "
        "responses barely shows. Both estimates assume that the curve runs straight on from the "
        "top responses; the paper proves that it need not, and the 95% intervals over queries do "
        "not cover that. If the two differ, the limit has not been reached. Under T′(0) are the "
        "medians of the queries' exact 90% bounds; tables/queries.csv has each query's.",
    )


def _wrong_table(evaluation: Evaluated, name: str) -> Table | str:
    pools, stats, rows = evaluation._measured, evaluation.statistics, []
    limit = 600 if len(stats.verifiers) <= MAX_HIGHLIGHTED else 300
    for query, place in worst_responses(pools, name, _WRONG_SHOWN):
        pool, texts = pools[query], evaluation.pools[query].responses
        reference = "" if pool.reference is None else f"reference: {pool.reference}"
        quality = f"{pool.values.sum()} of {len(pool)} correct"
        if pool.graded:
            quality = f"reward {pool.values[place]:.4g}, and the best is {pool.values.max():.4g}"
        rows.append(
            [
                Cell(pool.id, quality),
                f"{pool.column(name)[place]:.4g}",
                Cell(shorten(pool.prompt_text, limit), shorten(reference, 120)),
                shorten(f"response {place + 1}" if texts is None else texts[place], limit),
            ]
        )
    kind = "wrong"
    caption = (
        "What a large budget selects, alone or in a tie. Pools that hold a correct response come "
        "first. Label slips show up here too."
    )
    if stats.target.graded:
        kind = "worse"
        caption = "What a large budget selects, where it falls furthest short of the best reward."
    if not rows:
        return f"{name} ranks no {kind} response first."
    header = ["query", "score", "prompt", f"{kind} response that {name} ranks first"]
    return Table(header, rows, caption, prose=(0, 2, 3))
