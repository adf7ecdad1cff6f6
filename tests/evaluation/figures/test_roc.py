import matplotlib
import numpy as np
import pytest

from rocjax import InputError, evaluation, theory
from rocjax.evaluation import plot_roc_origin

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def test_a_query_figure_draws_that_query(result):
    settings = dict(matplotlib.rcParams)
    pool = result.pools[0]
    roc, rs, bon = evaluation.plot_query(result, "q0", ["tied"]).axes
    curve = theory.roc_curve(pool.scores["tied"], pool.labels)
    np.testing.assert_allclose(roc.lines[0].get_ydata(), curve.tpr)
    for axes, exact in ((rs, theory.rs_at_cost), (bon, theory.bon_integral)):
        line, markers = axes.lines[:2]
        np.testing.assert_allclose(line.get_ydata(), exact(curve, line.get_xdata()), atol=1e-9)
        assert markers.get_ydata() == pytest.approx(exact(curve, markers.get_xdata()), abs=0.06)
    assert len(evaluation.plot_query(result, by_verifier=True).axes) == 4
    assert dict(matplotlib.rcParams) == settings
    with pytest.raises(InputError, match="Did you mean 'tied'"):
        evaluation.plot_scaling(result, ["tide"])


def test_near_the_origin_the_diagonal_is_named(result):
    (axes,) = plot_roc_origin(result).axes
    assert "random pick" in axes.get_legend_handles_labels()[1]
