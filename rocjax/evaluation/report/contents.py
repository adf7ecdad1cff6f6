"""What a report holds: its files, and its page section by section."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from rocjax.evaluation.figures import accuracy, roc
from rocjax.evaluation.report import summary, tables
from rocjax.evaluation.report.csv_files import csv_files
from rocjax.evaluation.report.explorer import explorer
from rocjax.evaluation.report.folder import Files, figure_files
from rocjax.evaluation.report.page import Block, Facts, Notices, Picture, Section, render_page
from rocjax.evaluation.statistics.deployment import Deployment
from rocjax.evaluation.statistics.failures import failures
from rocjax.evaluation.statistics.methods import METHODS
from rocjax.evaluation.statistics.results import Evaluated, Statistics
from rocjax.selection.planner import vote_leak
from rocjax.support.tables import Table

_FAILURES_SHOWN = 3  # verifiers


class ReportContents:
    """Lays out the page, and collects in `files` each figure and LaTeX table that it shows."""

    def __init__(self, evaluation: Evaluated, queries: Sequence[str]) -> None:
        self.evaluation, self.stats, self.queries = evaluation, evaluation.statistics, queries
        self.files: Files = {}

    def render(self, title: str, note: str, extra: Sequence[Section]) -> Files:
        """All files but metrics.json. The `extra` sections follow the page's opening."""
        stats = self.stats
        sections = [self._opening(), *extra, *map(self._groups, stats.groups or ())]
        if not tables.only_steps(stats):
            sections += [self._failures() if stats.verifiers else None]
            combining = self._table("combining-steps", tables.combining_table(stats))
            sections += [_section("Combining steps", combining)]
            sections += [self._rules(stats.deployment)] if stats.deployment else []
            sections += self._theory() if stats.verifiers else ()
        lead = [text for text in (note, summary.describe_data(stats)) if text]
        page = render_page(title, [section for section in sections if section], lead=lead)
        return self.files | csv_files(self.evaluation._measured, stats) | {"report.html": page}

    def _picture(self, name: str, figure: Figure, caption: str) -> Picture:
        png, pdf = figure_files({name: figure}).items()
        self.files.update([png, pdf])
        return Picture(png[1], caption)

    def _table(self, name: str, table: Table | None) -> Table | None:
        if table:
            self.files[f"tables/{name}.tex"] = table.latex()
        return table

    def _opening(self) -> Section | None:
        stats, scaling, differences = self.stats, None, None
        if not tables.only_steps(stats):
            figure = accuracy.plot_scaling(self.evaluation, methods=["bon"])
            scaling = self._picture("scaling", figure, "The bands are 95% intervals.")
        if scaling and len(stats.rows()) > 1:
            differences = self._picture(
                "differences",
                accuracy.plot_differences(self.evaluation),
                "Paired differences with 95% intervals, each for its own pair and budget. The CSV "
                "files have every pair, with tests that allow for having picked among them.",
            )
        notices = [*summary.warnings(stats.findings), *summary.target_notes(stats)]
        answers = [(heading, " ".join(lines)) for heading, lines in summary.answers(stats).items()]
        shown = list(itertools.starmap(self._table, tables.paper_tables(stats).items()))
        warned, answered = (
            Notices(notices) if notices else None,
            Facts(answers) if answers else None,
        )
        return _section("Result", warned, scaling, *shown[:1], answered, *shown[1:], differences)

    def _groups(self, field: str) -> Section | None:
        stats, picture = self.stats, None
        if stats.verifiers and not tables.only_steps(stats):
            figure = accuracy.plot_groups(self.evaluation, field)
            caption = "Each group at one budget, with 95% intervals over its queries."
            picture = self._picture(tables.group_files(stats)[field], figure, caption)
        shown = itertools.starmap(self._table, tables.group_tables(stats, field).items())
        rules = _section("The rule to deploy in each group", tables.stacked(stats, field, _rule))
        return _section(f"By {field}", picture, *shown, rules)

    def _failures(self) -> Section:
        """The best row's first run, and those of the next rows folded."""
        pools, measured, parts = self.evaluation.pools, self.evaluation._measured, []
        for name in [row.runs[0] for row in self.stats.rows().values()][:_FAILURES_SHOWN]:
            found = failures(pools, measured, name, self.stats.settings.seed)
            shown: list[Block] = [
                table for table in (found.table(), found.examples()) if table.rows
            ]
            parts.append(Section(name, shown or [f"{name} always ranks a best response first."]))
        blocks = [*parts[0].blocks, *parts[1:]]
        if len(self.stats.verifiers) > len(parts):
            blocks.append("For another verifier, use --only NAME, or result.failures(NAME).")
        return Section("Why a verifier fails", blocks)

    def _rules(self, found: Deployment) -> Section | None:
        stats, votes = self.stats, "There are no votes, as the pools have no answers to count."
        if stats.data.votes_on:
            leak = vote_leak(stats.target, curated=stats.data.looks_curated)
            votes = f"Votes count identical {stats.data.votes_on}."
            votes = f"Votes are left out, because {leak}." if leak else votes
        prices = ", ".join(f"{name} {price:g}" for name, price in found.prices.items())
        return _section(
            "Rules at equal cost",
            f"Every rule here can be deployed, and draws at most {found.cap} responses without "
            f"replacement, so its {stats.noun} and cost are unbiased for the generator. It is "
            f"chosen on nine tenths of the queries and measured on the rest, in turn. {votes}"
            + (f" A verifier's price for a response, in {found.unit}: {prices}." if prices else ""),
            self._table("rules", tables.rules_table(stats, found)),
            self._picture(
                "rules",
                accuracy.plot_rules(self.evaluation),
                "Each point is the best rule of its kind within one budget, drawn at what it "
                "spends. A combined vote selects the highest score + alpha · log(count).",
            ),
            tables.kinds_table(stats, found),
        )

    def _theory(self) -> Iterator[Section | None]:
        evaluation, stats, corner = self.evaluation, self.stats, None
        best = next(iter(stats.rows().values())).runs[0]  # The best seed would flatter its row.
        if stats.row(best).auroc:
            caption = "A large budget weighs only this corner. The dotted line is a random pick."
            corner = self._picture("roc-origin", roc.plot_roc_origin(evaluation), caption)
        yield _section(
            "What a budget weighs",
            corner,
            self._picture(
                "roc",
                roc.plot_roc(evaluation),
                f"A budget's {stats.noun} is a weighted mean of the {stats.noun} by rank. A mean "
                "ROC curve averages the queries at equal acceptance rates, and is a summary only.",
            ),
            self._picture(
                "budget-weights",
                roc.plot_budget_weights(evaluation),
                "RS at cost C weighs the top 1/C of a pool evenly, and BoN reaches further down.",
            ),
        )
        caption = "Lines are theory and markers simulated runs, both drawing with replacement."
        saved: list[Block | None] = [
            self._picture(f"query-{number}", roc.plot_query(evaluation, query), caption)
            for number, query in enumerate(self.queries or [None], start=1)
        ]
        if not stats.target.graded:
            saved = [*explorer(evaluation, self.queries), _section("The saved figures", *saved)]
        yield _section("One query", *saved)
        yield _section(
            "Prediction and its limits",
            self._picture(
                "prediction",
                accuracy.plot_prediction(evaluation),
                "Theory and simulation on the same pool agree by construction. So here a random "
                "half of each pool predicts, and the rule runs on the other half, using each "
                "response once. A point is one verifier at one N, with its error's 95% interval.",
            ),
            self._picture(
                "held-out",
                accuracy.plot_held_out(evaluation),
                "Top: the error of the mean, and apart from it the bias that comes from taking "
                "half a pool for the generator. Bottom: the whole error for one query, beside the "
                "noise that its measurement would have if the prediction were exactly right.",
            ),
            tables.limit_table(stats),
        )
        oracles = "; ".join(f"{m.title} uses {m.oracle}" for m in METHODS.values() if m.oracle)
        yield _section(
            "The paper's methods",
            f"These are for {best}, and the CSV files have every verifier. Each pool stands in for "
            "its generator, as in the paper: every method draws from it with replacement, so the "
            "values differ from those above. Near the pool's size repeated draws cost BoN more "
            "than RS, which overstates the lead of RS. Capped RS has the fixed cap "
            f"{stats.settings.cap}. Oracles cannot be deployed: {oracles}.",
            self._picture(
                "methods",
                accuracy.plot_methods(evaluation, [best]),
                "Lines are theory and markers simulation; the votes are simulated. RS can pass "
                "pass@N, because it draws more where it needs to.",
            ),
            tables.methods_table(stats, best),
            self._picture(
                "samples-needed",
                accuracy.plot_samples_needed(evaluation, [best]),
                "Samples needed to reach one threshold, without a cap. Bars are theory. A query "
                "never stops if no response of its pool reaches the threshold.",
            ),
            tables.thresholds_table(stats, best),
        )


def _section(title: str, *blocks: Block | None) -> Section | None:
    kept = [block for block in blocks if block]
    return Section(title, kept) if kept else None


def _rule(group: Statistics) -> Table | None:
    if (found := group.deployment) is None or tables.only_steps(group):
        return None
    typical = [summary.typical(found.recommended)]
    return tables.rules_table(group, dataclasses.replace(found, recommended=typical))
