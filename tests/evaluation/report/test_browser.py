import dataclasses
import shutil

import pytest

from rocjax import evaluate, load_pools, theory
from rocjax.evaluation.report import explorer

MARKUP = '</script><b id="bold">$\\frac{$ & {{ 7 * 7 }} <img src="none.png">'
NAME = "_<i>$a^$</i> 验证"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("there is no chromium on PATH")
    from playwright.sync_api import sync_playwright

    quiet = ["background-networking", "component-update", "gpu", "quic", "sync"]
    with sync_playwright() as playwright:
        flags = [f"--disable-{feature}" for feature in quiet]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def visit(browser):
    """Open a report offline. It must raise no error and ask for no other file."""
    page = browser.new_context(offline=True, viewport={"width": 1100, "height": 800}).new_page()
    problems, requests = [], []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda request: requests.append(request.url))

    def open_report(path):
        page.goto(path.as_uri())
        page.wait_for_selector("#query-panels svg")
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    yield open_report
    page.context.close()
    assert problems == []
    assert len([url for url in requests if not url.startswith(("data:", "blob:"))]) == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_text_stays_text_and_any_query_can_be_chosen(visit, make_pools, tmp_path):
    pools = [
        dataclasses.replace(
            pool,
            id=f"{pool.id} $<u>",
            prompt=f"{pool.prompt} {MARKUP}",
            responses=[MARKUP] * len(pool),
            scores={NAME: pool.scores["tied"], "$x$": pool.scores["harmful"]},
        )
        for pool in make_pools(12)
    ]
    page = visit(evaluate(pools).save(tmp_path, title=MARKUP, note=MARKUP, queries=[pools[2].id]))
    assert page.title() == MARKUP
    assert page.locator("b, i, u, img[src='none.png']").count() == 0
    assert page.get_by_role("cell", name=NAME, exact=True).first.is_visible()
    assert page.get_by_role("cell", name=MARKUP).first.is_visible()
    assert page.inner_text("#query-prompt") == pools[2].prompt

    page.select_option("#query-choice", "7")
    assert page.inner_text("#query-prompt") == pools[7].prompt
    page.fill("#query-search", "question 0?")
    assert page.inner_text("#query-prompt") == pools[0].prompt
    page.get_by_label("$x$").uncheck()
    marks = page.eval_on_selector_all("[data-theory]", "all => all.map(m => ({...m.dataset}))")
    assert len(marks) == 10
    for mark in marks:
        exact = {"bon": theory.bon_accuracy, "rs": theory.rs_accuracy}[mark["method"]]
        expected = exact(pools[0].scores[NAME], pools[0].labels, int(mark["n"]))
        assert float(mark["theory"]) == pytest.approx(expected, abs=1e-9)
        assert float(mark["simulated"]) == pytest.approx(expected, abs=0.06)


def test_a_page_that_cannot_hold_every_query_keeps_the_chosen(visit, result, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "_EMBEDDED_BYTES", 0)
    page = visit(evaluate(result.pools, ["good"], budgets=[2]).save(tmp_path, queries=["q41"]))
    assert page.inner_text("#query-prompt") == "Question 41?"
    assert "holds 1 of the 60 queries" in page.inner_text("main")


def test_22_real_verifiers(visit, shared, tmp_path):
    path = evaluate(load_pools(shared / "data/rewardmath.jsonl.gz")).save(tmp_path)
    page = visit(path)
    assert path.stat().st_size < 5e6
    assert page.locator("#query-verifiers input").count() == 22
    assert page.locator("#query-verifiers input:checked").count() == 6
    answers = page.inner_text("dl")
    assert "internlm2 leads" in answers and "cannot be told apart from gpt4o" in answers
