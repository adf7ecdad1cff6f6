"""What each part of the recipe is worth, and how the gain depends on capacity, data and noise.

The printed intervals are over queries alone. Those in each sweep's report count the seeds too.
"""

import dataclasses

import numpy as np
import study

from rocjax.evaluation import figure_style, new_figure, series_style


def recipe(args, gsm8k):
    """Each variant minus the default, where scores saturate (two-cue) and on real pools."""
    cues = {"seeds": (0, 1, 2), **study.two_cue()}
    tasks = {
        "GSM8K, `ngram`, Bo16": ("gsm8k", "ngram", "bon:16", {"pools": gsm8k, "folds": 3}),
        "Two-cue, `mlp`, Bo2": ("two-cue-mlp", "mlp", "bon:2", cues),
        "Two-cue, `linear`, Bo64": ("two-cue-linear", "linear", "bon:64", cues),
    }
    columns = []
    for name, model, objective, data in tasks.values():
        train = {"model": model, "objective": objective}
        result = study.run(args, "ablation-recipe", f"ablation-{name}", train=train, **data)
        if result:
            default, *others = (row.name for row in result.rows)
            gaps = [
                next(study.cells(result.difference(row, default, seeds=False), True))
                for row in others
            ]
            columns.append([*study.cells(result.accuracy(default, seeds=False)), *gaps])
    if len(columns) == len(tasks):
        rows = zip((row.variant for row in result.rows), *columns, strict=True)
        study.publish(args, "ablation-recipe", study.table(["Change", *tasks], rows))


def flipped(pools, share):
    rng = np.random.default_rng(0)
    return [
        dataclasses.replace(pool, labels=pool.labels ^ (rng.random(len(pool)) < share))
        for pool in pools
    ]


def conditions(args, gsm8k):
    """The gain at Bo16 on GSM8K, on one split. Flipped labels include the validation pools'."""
    test, val, pools = gsm8k[:1500], gsm8k[1500:1900], gsm8k[1900:]
    cases = {
        f"default, {len(pools):,} queries": ({}, pools, val),
        "512 buckets": ({"buckets": 512}, pools, val),
        "8,192 buckets": ({"buckets": 8192}, pools, val),
        "4 hidden units": ({"hidden": 4}, pools, val),
        "150 queries": ({}, pools[:150], val),
        "600 queries": ({}, pools[:600], val),
        "10% of labels flipped": ({}, flipped(pools, 0.1), flipped(val, 0.1)),
        "30% of labels flipped": ({}, flipped(pools, 0.3), flipped(val, 0.3)),
    }
    results = {
        name: study.run(
            args,
            "ablation-conditions",
            f"ablation-condition-{number}",
            grid={"objective": ["bon:16", "bce", "bt"]},
            variants={"": settings},
            pools=train_pools,
            val=val_pools,
            test=test,
        )
        for number, (name, (settings, train_pools, val_pools)) in enumerate(cases.items())
    }
    if not all(results.values()):
        return
    gaps = {
        b: [result.difference("bon:16", b, seeds=False) for result in results.values()]
        for b in ("bce", "bt")
    }
    rows = [
        [
            name,
            *study.cells(result.accuracy("bon:16", seeds=False)),
            *(next(study.cells(g, True)) for g in pair),
        ]
        for (name, result), *pair in zip(results.items(), *gaps.values(), strict=True)
    ]
    text = study.table(["Condition", "`bon:16`", "− `bce`", "− `bt`"], rows)
    study.publish(args, "ablation-conditions", text, draw(list(results), gaps))


@figure_style()
def draw(names, gaps):
    figure, (axes,) = new_figure(panel=(6, 3.2))
    for number, (baseline, intervals) in enumerate(gaps.items()):
        mean, low, high = np.array(intervals)[..., 0].T
        places = np.arange(len(names)) + 0.25 * number - 0.125
        errors = [mean - low, high - mean]
        axes.errorbar(mean, places, xerr=errors, ls="", label=baseline, **series_style(number))
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.set_xlabel("Bo16 accuracy of bon:16 minus the baseline's, 95% interval")
    figure.legend(loc="outside right upper")
    return figure


if __name__ == "__main__":
    studies = {"recipe": recipe, "conditions": conditions}
    args = study.arguments(__doc__, studies)
    gsm8k = study.load(args, "gsm8k-train", "gsm8k-val")
    for name in args.only:
        studies[name](args, gsm8k)
