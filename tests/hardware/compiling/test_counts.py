"""The operations and the bytes that are read from a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rocjax.hardware.compiling.collectives import count_exchange
from rocjax.hardware.compiling.products import count_operations, seconds_at_peak
from rocjax.hardware.compiling.targets import parse_target


def operations(function, devices=1):
    return count_operations(jax.make_jaxpr(function)(np.ones((8, 8), "f4")).jaxpr, devices)


@pytest.mark.parametrize(
    ("function", "products"),
    [
        (lambda x: jax.lax.scan(lambda y, _: (y @ x, None), x, length=5)[0], 5),
        (lambda x: jnp.einsum("bij,jk->bik", jnp.stack([x, x, x]), x), 3),
        (lambda x: jax.jit(lambda x: (x @ x, x @ x.T))(x)[0], 1),
        (lambda x: jax.lax.cond(x[0, 0] > 0, lambda: x @ x @ x, lambda: x @ x), 1),
        (lambda x: jax.lax.while_loop(lambda y: y[0, 0] < 0, lambda y: y @ x, x), 0),
    ],
    ids=["scan", "batch", "unread", "condition", "open loop"],
)
def test_only_products_that_are_certain_to_run_count(function, products):
    assert operations(function).total() == products * 2 * 8**3
    assert operations(function, devices=4).total() == products * 2 * 8**3 / 4


@pytest.mark.parametrize(
    ("target", "slow", "fast"), [("a100-80gb", 19.5, 312), ("v5e-8", 32.83, 197)]
)
def test_only_float32_at_the_highest_precision_gets_the_slower_rate(target, slow, fast):
    found = operations(lambda x: jnp.matmul(x, x, precision="highest") @ x @ x)
    expected = 2 * 8**3 * (1 / slow + 2 / fast) / 1e12
    np.testing.assert_allclose(seconds_at_peak(found, parse_target(target).rates), expected, 1e-3)


def test_collectives_count_at_their_larger_side_even_if_they_share_a_channel():
    hlo = """
      %a = bf16[128,64]{1,0} parameter(0)
      %b = f32[10]{0} parameter(1)
      %gather = bf16[1024,64]{1,0} all-gather(%a), channel_id=1, dimensions={0}
      %other = bf16[1024,64]{1,0} all-gather(%a), channel_id=1, dimensions={0}
      %scatter = bf16[16,64]{1,0} reduce-scatter(%a), channel_id=1
      %start = (bf16[128,64]{1,0}, bf16[256,64]{1,0}) all-gather-start(%a), channel_id=1
      %done = bf16[256,64]{1,0} all-gather-done(%start)
      ROOT %sum = f32[10]{0} all-reduce(%b), channel_id=1
    """
    assert count_exchange(hlo, 8).bytes == 2 * 64 * (2 * 1024 + 128 + 256) + 40


@pytest.mark.parametrize(
    ("collective", "sent"),
    [
        ("all-reduce(%a), replica_groups={}", 28),
        ("all-reduce(%a), replica_groups={{0,1},{2,3},{4,5},{6,7}}", 16),
        ("all-to-all(%a), replica_groups=[2,4]<=[8]", 24),
        ("all-reduce(%a), replica_groups=mesh['axis_0'=2,'axis_1'=4] {'axis_1'}", 24),
        ("collective-permute(%a), source_target_pairs={{0,1},{1,0},{2,2}}", 8),
    ],
)
def test_a_device_does_not_send_its_own_part(collective, sent):
    hlo = f"%a = f32[8] parameter(0)\n%b = f32[8] {collective}"
    assert count_exchange(hlo, 8) == (32, sent, 0)


LOOP = """
%test (p: (f32[10], u32[])) -> pred[] {
  %p = (f32[10], u32[]) parameter(0)
  %end = u32[] constant(8)
  %i = u32[] get-tuple-element(%p), index=1
  ROOT %less = pred[] compare(%i, %end), direction=LT
}
%turn (q: (f32[10], u32[])) -> (f32[10], u32[]) {
  %q = (f32[10], u32[]) parameter(0)
  %shard = f32[10] get-tuple-element(%q), index=0
  %j = u32[] get-tuple-element(%q), index=1
  %two = u32[] constant(2)
  %next = u32[] add(%j, %two)
  %passed = f32[10] collective-permute(%shard), source_target_pairs={{0,1},{1,0}}
  ROOT %both = (f32[10], u32[]) tuple(%passed, %next)
}
ENTRY %main (x: f32[10]) -> (f32[10], u32[]) {
  %x = f32[10] parameter(0)
  %zero = u32[] constant(0)
  %copied = u32[] copy(%zero)
  %first = (f32[10], u32[]) tuple(%x, %copied)
  ROOT %loop = (f32[10], u32[]) while(%first), condition=%test, body=%turn
}"""


def test_a_collective_in_a_loop_counts_in_every_turn_of_every_caller():
    assert count_exchange(LOOP, 2) == (4 * 40, 4 * 40, 0)
    again = "%again = (f32[10], u32[]) while(%first), condition=%test, body=%turn\n  ROOT %loop"
    assert count_exchange(LOOP.replace("ROOT %loop", again), 2).bytes == 8 * 40


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("constant(0)", "parameter(1)"),
        ("=LT", "=LE"),
        ("add(", "multiply("),
        (
            "while(%first), condition=%test, body=%turn",
            "conditional(%zero), branch_computations={%turn}",
        ),
    ],
)
def test_a_collective_that_runs_an_unknown_number_of_times_is_reported(old, new, caplog):
    assert count_exchange(LOOP.replace(old, new), 2) == (40, 0, 1)
    assert "unknown number of times" in caplog.text
