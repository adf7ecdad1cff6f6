"""Low against high compute, for BoN, RS and capped RS, beside four baselines.

The printed intervals are over queries alone. Those in each sweep's report count the seeds too.
"""

import study

PARTS = ("two-cue-linear", "two-cue-mlp", "gsm8k")


def run(args, part):
    """Run one sweep. None means that other parts of a job array are left."""
    if part == "gsm8k":
        data = {"pools": study.load(args, "gsm8k-train", "gsm8k-val")}
    else:
        data = study.two_cue()
    return study.run(args, f"budgets-{part}", **data)


def leads(result):
    """Each budget's verifier at that budget, less each baseline."""
    baselines = [row.name for row in result.rows if row.is_baseline]
    rows = []
    for column, budget in enumerate(result.budgets):
        gaps = [result.difference(budget, baseline, seeds=False) for baseline in baselines]
        rows.append([f"`{budget}`", *(list(study.cells(gap, signed=True))[column] for gap in gaps)])
    return study.table(["Budget", *(f"− `{name}`" for name in baselines)], rows)


if __name__ == "__main__":
    args = study.arguments(__doc__, PARTS)
    for part in args.only:
        if result := run(args, part):
            study.publish(args, f"budgets-{part}", leads(result))
