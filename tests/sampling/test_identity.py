"""A plan is applied only with the verifier, the text form and the length that it was made for."""

import dataclasses
import shutil
from pathlib import Path

import pytest
from safetensors.numpy import load_file, save_file

import rocjax
from rocjax.pools import arithmetic_pools
from rocjax.sampling import Sampler, load_plan, make_plan
from rocjax.support.errors import InputError

POOLS = arithmetic_pools(40, 6)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("identity") / "run"
    config = rocjax.Config(model="tiny", tiny_layers=1, tiny_width=32, objective="bce,bt", steps=2)
    rocjax.train(POOLS[:24], folder, config)
    rocjax.export(folder, folder.with_name("export"), head="bt")
    return folder


@pytest.fixture(scope="module")
def scored(run):
    return rocjax.load_verifier(run).add_scores(POOLS)


@pytest.fixture(scope="module")
def plan(scored):
    return make_plan(scored[24:], budget=3, verifiers=["run/bt"])


def sampler(plan, *source, **settings):
    return Sampler(lambda prompt, n: ["4"] * n, rocjax.load_verifier(*source, **settings), plan)


def test_a_moved_run_and_its_export_are_the_same_verifier(run, plan, tmp_path):
    moved = shutil.copytree(run, tmp_path / "moved")
    assert sampler(plan, moved, "bt", dtype="bfloat16").plan is plan
    assert sampler(plan, run.with_name("export")).plan is plan


def test_another_head_length_text_form_or_tuned_export_is_refused(run, plan, tmp_path):
    tuned = shutil.copytree(export := run.with_name("export"), tmp_path / "run")
    tensors = load_file(export / "model.safetensors")
    save_file(tensors | {"score.weight": -tensors["score.weight"]}, tuned / "model.safetensors")
    for source, settings, fault in [
        ((run, "bce"), {}, "other weights"),
        ((run, "bt"), {"max_length": 16}, "max_length 16, and not"),
        ((export,), {"text_form": "trl"}, "text_form 'trl', and not 'auto'"),
        ((tuned,), {}, "other weights"),
    ]:
        with pytest.raises(InputError, match=f"made for the verifier 'run/bt'.*{fault}"):
            sampler(plan, *source, **settings)
    assert sampler(dataclasses.replace(plan, verifier="run", identity=None), tuned)


@pytest.mark.parametrize("name", ["scored.jsonl", "scored.parquet"])
def test_the_identity_passes_through_files(cli, scored, plan, tmp_path, name):
    rocjax.save_pools(scored[24:], tmp_path / name)
    flags = ["--budget", 3, "--only", "run/bt", "--out", tmp_path / "plan.json"]
    assert cli("plan", tmp_path / name, *flags)[0] == 0
    assert load_plan(tmp_path / "plan.json").identity == plan.identity
    assert plan.identity.keys() == {"weights", "text_form", "max_length"}


def test_a_column_of_two_verifiers_is_refused(run, scored):
    other = rocjax.load_verifier(run, max_length=16).add_scores(POOLS[30:])
    with pytest.raises(InputError, match="came from another verifier"):
        make_plan([*scored[24:30], *other], budget=3)


def test_training_queries_are_left_out(scored):
    seen = sum(pool.extra["score_notes"]["run/bt"].get("seen_in") == "training" for pool in scored)
    assert seen > 10 and make_plan(scored, budget=3).queries == 40 - seen
    assert make_plan(scored, budget=3, keep_shared_queries=True).queries == 40


def test_a_score_that_restates_the_label_must_be_named():
    pools = [dataclasses.replace(pool, scores={"reward": pool.labels}) for pool in POOLS]
    with pytest.raises(InputError, match=r"restates the label.*--only"):
        make_plan(pools, budget=3)
    assert make_plan(pools, budget=3, verifiers=["reward"]).verifier == "reward"


def test_the_identity_of_a_stored_run_never_changes(tmp_path):
    """Stored plans hold these values."""
    shutil.unpack_archive(Path(__file__).parents[1] / "runs/stored/format-1.zip", tmp_path)
    found = [rocjax.load_verifier(tmp_path / name)._identities[0] for name in ("linear", "tiny")]
    assert [identity["weights"] for identity in found] == ["47d996b53335ee8b", "7f30b75b2d833a1c"]
