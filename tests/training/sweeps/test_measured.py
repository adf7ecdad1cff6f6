from pathlib import Path

import numpy as np

import rocjax
from rocjax.evaluation import paired_seeds_interval
from rocjax.evaluation.sweep_scores import open_sweep

ROOT = Path(__file__).parents[3]


def test_the_published_lead_on_smollm_10k_follows_from_the_stored_scores():
    stored = open_sweep(ROOT / "train/measured")
    pools = rocjax.load_pools(stored.file)
    labels = [pool.labels for pool in pools]

    def at_32(row):
        by_seed = ([pool.scores[column] for pool in pools] for column in stored.seeds_of[row])
        return np.array([rocjax.bon_accuracy(s, labels, 32, replace=False) for s in by_seed])

    lead = "{:+.4f} ({:+.4f}, {:+.4f})".format(*paired_seeds_interval(at_32("bon:32"), at_32("bt")))
    assert lead in (ROOT / "docs/results.md").read_text("utf-8")
