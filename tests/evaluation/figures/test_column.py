import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from rocjax import InputError, evaluate, evaluation

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

PLOTS = [getattr(evaluation, name) for name in evaluation.__all__ if name.startswith("plot_")]


@pytest.fixture(scope="module")
def twenty(make_pools):
    rng, pools = np.random.default_rng(0), []
    for pool in make_pools(6, sizes=(4, 4)):
        scores = {
            f"a maker/reward-model-{i}-8B": pool.labels + rng.normal(size=4) for i in range(20)
        }
        plain = {"scores": scores, "answers": None, "extra": {"level": "easy"}}
        pools.append(dataclasses.replace(pool, **plain))
    return evaluate(pools, budgets=[1, 2], by="level")


@pytest.mark.parametrize("plot", PLOTS, ids=lambda plot: plot.__name__)
def test_a_figure_fits_a_column_and_its_legend_covers_nothing(twenty, plot):
    figure = plot(twenty)
    figure.draw_without_rendering()
    width, height = figure.get_size_inches()
    assert width == pytest.approx(3.4) and height < 9
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 7
    drawn = figure.get_tightbbox()
    assert drawn.x0 > -0.02 and drawn.x1 < width + 0.02
    (legend,) = figure.legends
    assert all(legend.get_window_extent().y1 < axes.get_tightbbox().y0 for axes in figure.axes)


@pytest.mark.parametrize("plot", PLOTS, ids=lambda plot: plot.__name__)
def test_a_plot_draws_into_the_given_axes_alone(twenty, plot):
    figure = Figure()
    ax, other = figure.subplots(1, 2)
    assert plot(twenty, ax=ax) is figure
    assert ax.has_data() and not other.has_data() and figure.axes == [ax, other]
    assert tuple(figure.get_size_inches()) == tuple(Figure().get_size_inches())
    assert ax.get_legend().get_window_extent().y1 < ax.bbox.y0


def test_a_list_of_axes_gets_each_panel_and_lines_differ_without_colour(result, tmp_path):
    bon, rs = axes = Figure().subplots(1, 2)
    figure = evaluation.plot_scaling(result, ax=axes)
    for own, method in ((bon, "bon"), (rs, "rs")):
        expected = [point["accuracy"] for point in result.metrics["verifiers"]["good"][method]]
        assert list(own.lines[0].get_ydata()) == expected
    looks = [(line.get_marker(), line._dash_pattern) for line in rs.get_legend().get_lines()]
    assert len(set(map(str, looks))) == len(looks) >= 5
    evaluation.save_figure(figure, tmp_path / "figure.pdf")
    pdf = (tmp_path / "figure.pdf").read_bytes()
    assert b"/ToUnicode" in pdf and b"/Type3" not in pdf
    with pytest.raises(InputError, match="ax must be"):
        evaluation.plot_scaling(result, ax=figure)
