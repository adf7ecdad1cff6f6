"""The report's figures, and what its page says, section by section."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from rocjax.evaluation.figures import accuracy, roc
from rocjax.evaluation.report import summary, tables
from rocjax.evaluation.report.explorer import explorer
from rocjax.evaluation.report.page import Block, Facts, Notices, Picture, Section
from rocjax.evaluation.statistics.failures import failures
from rocjax.evaluation.statistics.methods import METHODS
from rocjax.evaluation.statistics.results import Evaluated, Statistics
from rocjax.support.tables import Table

_FAILURES_SHOWN = 3
_CAPTIONS = {
    "scaling": "Mean {noun} over queries, with 95% intervals as bands.",
    "differences": "Paired differences with 95% intervals, each for its own pair and budget. "
    "The CSV files have every pair, with tests that allow for having picked among them.",
    "by": "Each group at one budget, with 95% intervals over its queries.",
    "roc": "The mean {noun} of a response by its rank. A budget's {noun} is a weighted mean of it. "
    "A mean ROC curve averages the queries at equal acceptance rates, and is a summary only.",
    "roc-origin": "A large budget weighs only this corner. The dotted line is a random pick.",
    "prediction": "One point for each verifier and N, with the 95% interval of its error.",
    "budget-weights": "A small budget weighs most of the ROC curve, a large one only the corner at "
    "the origin. RS at cost C weighs the top 1/C of a pool evenly; BoN reaches further down.",
    "query": "Lines are theory and markers simulated runs, both drawing with replacement.",
    "held-out": "Top: the error of the mean, with 95% intervals, and apart from it the bias that "
    "comes from taking half a pool for the generator. Bottom: the whole error for one query, "
    "beside the noise that its measurement would have if the prediction were exactly right.",
    "rules": "Each point is the best rule of its kind within one budget, drawn at what it spends. "
    "Dashed rules can stop early. A combined vote selects the highest score + alpha · log(count).",
    "methods": "Lines are theory and markers simulation; the votes are simulated. A line ends "
    "where its method cannot spend the budget. RS can pass pass@N, as it draws more at need.",
    "samples-needed": "Samples needed to reach one threshold, without a cap. Bars are theory. A "
    "query never stops if no response of its pool reaches the threshold.",
}


def figures(evaluation: Evaluated, queries: Sequence[str]) -> dict[str, Figure]:
    """The figures, by the name of their file."""
    stats = evaluation.statistics
    if tables.only_steps(stats):
        return {}
    plots = {"scaling": accuracy.plot_scaling(evaluation, methods=["bon"])}
    if stats.deployment:
        plots["rules"] = accuracy.plot_rules(evaluation)
    if not stats.verifiers:
        return plots
    if len(stats.rows()) > 1:
        plots["differences"] = accuracy.plot_differences(evaluation)
    for field, name in tables.group_files(stats).items():
        plots[name] = accuracy.plot_groups(evaluation, field)
    for number, query in enumerate(queries or [None], start=1):
        plots[f"query-{number}"] = roc.plot_query(evaluation, query)
    best = stats.standings()[:1]
    if stats.row(best[0]).auroc:
        plots["roc-origin"] = roc.plot_roc_origin(evaluation)
    return plots | {
        "roc": roc.plot_roc(evaluation),
        "budget-weights": roc.plot_budget_weights(evaluation),
        "prediction": accuracy.plot_prediction(evaluation),
        "held-out": accuracy.plot_held_out(evaluation),
        "methods": accuracy.plot_methods(evaluation, best),
        "samples-needed": accuracy.plot_samples_needed(evaluation, best),
    }


def page_sections(
    evaluation: Evaluated,
    pngs: Mapping[str, bytes],
    queries: Sequence[str],
    extra: Sequence[Section],
) -> list[Section]:
    """The page, with the `extra` sections after its opening. Empty sections are left out."""
    stats = evaluation.statistics

    def picture(name: str, caption: str | None = None) -> Picture | None:
        text = _CAPTIONS[caption or name].format(noun=stats.noun)
        return Picture(pngs[name], text) if name in pngs else None

    notices = [*summary.warnings(stats.findings), *summary.target_notes(stats)]
    answers = [(heading, " ".join(lines)) for heading, lines in summary.answers(stats).items()]
    main, *others = tables.paper_tables(stats).values() or [None]
    opening = _section(
        "Result",
        *(notices and Notices(notices), picture("scaling"), main, answers and Facts(answers)),
        *(*others, picture("differences")),
    )
    found = [opening, *extra, _failures(evaluation) if "roc" in pngs else None]
    for field, name in tables.group_files(stats).items():
        rules = _section("The rule to deploy in each group", tables.stacked(stats, field, _rule))
        by_group = tables.group_tables(stats, field).values()
        found.append(_section(f"By {field}", picture(name, "by"), *by_group, rules))
    found.append(_section("Combining steps", tables.combining_table(stats)))
    if recommended := tables.rules_table(stats):
        blocks = _on_rules(stats), recommended, picture("rules"), tables.kinds_table(stats)
        found.append(_section("Rules at equal cost", *blocks))
    if "roc" in pngs:
        best = stats.standings()[0]
        saved = [picture(name, "query") for name in pngs if name.startswith("query-")]
        if not stats.target.graded:
            saved = [*explorer(evaluation, queries), _section("The saved figures", *saved)]
        found += [
            _section(
                "What a budget weighs", *map(picture, ("roc-origin", "roc", "budget-weights"))
            ),
            _section("One query", *saved),
            _section(
                "Prediction and its limits",
                "Theory and simulation on the same pool agree by construction. So here the paper's "
                "formulas predict from a random half of each pool, and the rule runs on the other "
                "half, using each response once.",
                *(picture("prediction"), picture("held-out"), tables.limit_table(stats)),
            ),
            _section(
                "The paper's methods",
                *(_on_methods(stats, best), picture("methods"), tables.methods_table(stats, best)),
                *(picture("samples-needed"), tables.thresholds_table(stats, best)),
            ),
        ]
    return [section for section in found if section]


def _section(
    title: str, *blocks: Block | list[str] | list[tuple[str, str]] | None
) -> Section | None:
    kept = [block for block in blocks if block]
    return Section(title, kept) if kept else None


def _failures(evaluation: Evaluated) -> Section:
    """The best row's first run, and those of the next rows folded."""
    stats, parts = evaluation.statistics, []
    for row in list(stats.rows().values())[:_FAILURES_SHOWN]:
        name = row.runs[0]
        found = failures(evaluation.pools, evaluation._measured, name, stats.settings.seed)
        blocks = [table for table in (found.table(), found.examples()) if table.rows]
        parts.append(
            Section(name, blocks or [f"{name} ranks a best response first in every pool."])
        )
    more = "For any other verifier, use --only NAME, or result.failures(NAME) in Python."
    blocks = [*parts[0].blocks, *parts[1:], *[more] * (len(stats.verifiers) > len(parts))]
    return Section("Why a verifier fails", blocks)


def _rule(group: Statistics) -> Table | None:
    found = group.deployment
    return found and tables.rules_table(group, [summary.typical(found.recommended)])


def _on_rules(stats: Statistics) -> str:
    found, votes = stats.deployment, "There are no votes, as the pools have no answers to count."
    assert found is not None
    if stats.data.votes_on:
        votes = f"Votes count identical {stats.data.votes_on}."
        if stats.target.kind == "majority" or stats.data.looks_curated:
            votes = "Votes are left out, because here a count of answers gives the target away."
    prices = ", ".join(f"{name} {price:g}" for name, price in found.prices.items())
    return (
        f"Every rule here can be deployed, and draws at most {found.cap} responses without "
        f"replacement, so its {stats.noun} and cost are unbiased for the generator. It is chosen "
        f"on nine tenths of the queries and measured on the rest, in turn. {votes}"
        + (f" A verifier's price for a response, in {found.unit}: {prices}." if prices else "")
    )


def _on_methods(stats: Statistics, name: str) -> str:
    oracles = "; ".join(f"{m.title} uses {m.oracle}" for m in METHODS.values() if m.oracle)
    return (
        f"These are for {name}, and the CSV files have every verifier. Each pool stands in for its "
        "generator, as in the paper: every method draws from it with replacement, so the values "
        "differ from those above. Near the pool's size repeated draws cost BoN more than RS, which "
        f"overstates the lead of RS. Capped RS has the fixed cap {stats.settings.cap}. Oracles "
        f"cannot be deployed: {oracles}."
    )
