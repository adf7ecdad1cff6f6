"""What the report says of groups of queries."""

import dataclasses
import re
from collections.abc import Callable, Mapping

from rocjax.evaluation.report import rules, steps, summary, target
from rocjax.evaluation.statistics.results import Statistics
from rocjax.support.tables import Table


def file_names(stats: Statistics) -> dict[str, str]:
    """The name of each field's tables and figure, such as `by-level`."""
    names: dict[str, str] = {}
    for field in stats.groups or ():
        name = "-".join(["by", *re.findall(r"[a-z0-9]+", field.lower())])[:80]
        while name in names.values() or name == "by":
            name += f"-{len(names) + 1}"
        names[field] = name
    return names


def tables(field: str, stats: Statistics) -> dict[str, Table]:
    """The main tables with each group's rows, by the ending of their file's name."""
    groups = (stats.groups or {})[field]
    found = {
        "": None if steps.only_steps(stats) else _main_table(field, stats, groups),
        "-true-accuracy": _stacked(
            field, groups, lambda own: target.accuracy_table(own, marks=False)
        ),
        "-steps": _stacked(field, groups, steps.first_error_table),
    }
    return {ending: table for ending, table in found.items() if table}


def rules_table(field: str, stats: Statistics) -> Table | None:
    """Each group's rule to deploy, at one typical budget."""

    def typical(own: Statistics) -> Table | None:
        if own.deployment is None:
            return None
        points = [rules.typical(own.deployment.recommended)]
        return rules.recommendations(own, dataclasses.replace(own.deployment, recommended=points))

    return _stacked(field, (stats.groups or {})[field], typical)


def _main_table(field: str, stats: Statistics, groups: Mapping[str, Statistics]) -> Table | None:
    order = list(stats.rows())
    table = _stacked(field, groups, lambda own: summary.main_table(own, order))
    caption = (
        f"{summary.table_caption(stats)} Each group is measured on its own queries, whose number "
        "is given. † marks a value where most of a group's pools hold fewer than N responses, "
        "and are used whole."
    )
    if field.startswith(("base_rate", "base-rate")):
        caption += (
            " The base rate comes from the same responses, so a pool that was unlucky counts as "
            "harder than its query is."
        )
    return table and dataclasses.replace(table, caption=caption)


def _stacked(
    field: str, groups: Mapping[str, Statistics], make: Callable[[Statistics], Table | None]
) -> Table | None:
    """One table for each group, below each other, with the group and its size in front."""
    made = {value: table for value, own in groups.items() if (table := make(own))}
    if not made:
        return None
    first = next(iter(made.values()))
    rows = [
        [value, f"{groups[value].data.queries:,}", *row]
        for value, table in made.items()
        for row in table.rows
    ]
    prose = (0, *(2 + column for column in first.prose))
    return Table([field, "queries", *first.header], rows, first.caption, prose, heading_columns=2)
