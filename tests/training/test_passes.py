"""The order of a step's passes keeps its promises for any pools, sizes and budget."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rocjax.training.passes import plan_passes

MB = 2**20


def members_of(owners):
    """Micro-batches of three responses each, from the responses' pools in order."""
    pools = np.unique(owners, return_inverse=True)[1]
    members = np.zeros((-(-len(pools) // 3), pools.max() + 1), bool)
    members[np.arange(len(pools)) // 3, pools] = True
    return members


@given(
    st.lists(st.integers(0, 5), min_size=1, max_size=40),
    st.sampled_from([1, 50, 200]),
    st.integers(0, 12),
    st.booleans(),
    st.booleans(),
)
def test_every_pass_has_what_it_needs_within_the_budget(owners, size, room, coupled, in_order):
    members = members_of(sorted(owners) if in_order else owners)
    count = len(members)
    rounds, kept = plan_passes(members, [size * MB] * count, room * size * MB, coupled=coupled)
    scored, returned, finished = [], [], np.zeros(members.shape[1], int)
    for forward, pools, backward in rounds:
        scored += forward
        assert len(kept & set(scored) - set(returned)) <= max(room, 1)
        assert set(np.flatnonzero(members[:, pools].any(1))) <= set(scored)
        finished += pools
        assert not members[backward][:, finished == 0].any()
        returned += backward
    assert scored == sorted(returned) == list(range(count))
    assert (finished == 1).all()
    if coupled:
        assert len(rounds) == 1
        assert len(kept) == min(max(room, 1), count)
    elif in_order and members.sum(0).max() <= room:
        assert len(kept) == count


def test_large_pools_go_one_at_a_time_and_small_ones_together():
    members = members_of(np.repeat(np.arange(4), 6))
    for size, expected in [(100 * MB, 4), (30 * MB, 2), (MB, 1)]:
        rounds, _ = plan_passes(members, [size] * 8, 2**40, coupled=False)
        assert len(rounds) == expected


def test_one_micro_batch_is_kept_beyond_the_budget():
    members = members_of([0] * 12)
    assert plan_passes(members, [MB] * 4, 0, coupled=False)[1] == {0}
