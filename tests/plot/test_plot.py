import dataclasses
import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import regen_jax as rj
from regen_jax.plot.paper import paper_figure

TS = np.linspace(0, 1, 11)
ODD = r"_a$\bad{$"


def a_study(size, q=(), failed=0, quantiles=(0.05, 0.5, 0.95)):
    error = size * np.random.default_rng(0).normal(size=(200, *q))
    error[:failed], status, none = np.nan, 1 * (np.arange(200) < failed), np.zeros(200, int)
    study = rj.Study(
        error, error, status, none > 0, none, np.full_like(error, 0.5), none[:2], 1.0, 0.1
    )
    if quantiles is None:
        return study
    bands = size * np.multiply.outer(np.outer(quantiles, 2 - TS), np.ones(q))
    return dataclasses.replace(study, ts=TS, quantiles=np.array(quantiles), bands=bands)


def a_run(theta, internals=None):
    flags, zero = np.ones(theta.shape, bool), np.zeros((), int)
    return rj.Run(TS, theta, 1.0 * flags, theta, flags, zero, zero, zero, zero, internals, zero)


def a_sweep():
    studies = np.empty((3, 2), object)
    for i, j in np.ndindex(3, 2):
        studies[i, j] = a_study(1.0 + i + 10 * j, failed=i == j == 1)
    return rj.Sweep({"gamma": np.array([10.0, 1.0, 100.0]), ODD: np.array([0.1, 0.2])}, studies)


@pytest.fixture(scope="module")
def results():
    u = np.random.default_rng(0).normal(size=(50, 2))
    y = u @ [2.0, -3.0] + 0.1 * np.sin(np.arange(50.0) ** 2)
    frame = pd.DataFrame(u, columns=[ODD, "b"])
    checks = np.array([0, 10]), np.array([2.0, 1.0])
    return {
        "run": a_run(np.outer(TS, [1.0, 2.0])),
        "study": a_study(1.0),
        "comparison": {ODD: a_study(1.0, (2,)), "b": a_study(2.0, (2,), quantiles=None)},
        "sweep": a_sweep(),
        "tuning": rj.Tuning(rj.preset(), 2 - TS, 0 * TS, *checks, 10, {}, True),
        "fit": rj.fit(rj.preset(), frame, y),
        "fit of a model": rj.identify(frame.assign(y=y), output="y", inputs=[ODD, "b"]),
    }


@pytest.mark.parametrize(
    ("kind", "panels"),
    {
        "run": 2,
        "study": 3,
        "comparison": 6,
        "sweep": 1,
        "tuning": 1,
        "fit": 2,
        "fit of a model": 9,
    }.items(),
)
def test_each_draws_on_a_new_figure_or_on_the_given_axes(results, kind, panels):
    draw, before = getattr(rj.plot, kind.split()[0]), dict(mpl.rcParams)
    plt.close("all")
    figure = draw(results[kind])
    assert plt.get_fignums() == [figure.number]
    assert [bool(axes.lines) for axes in figure.axes] == [True] * panels
    figure.savefig(io.BytesIO(), dpi=20)  # a name that was read as mathematics would fail here

    own = Figure()
    left, right = (part.subplots() for part in own.subfigures(1, 2))
    assert draw(results[kind], right) is own
    assert right.lines and not left.lines
    assert plt.get_fignums() == [figure.number]
    assert dict(mpl.rcParams) == before
    for bad in (Figure().subplots(panels + 1), own, "axes"):
        with pytest.raises(rj.InputError, match="axes"):
            draw(results[kind], bad)
    with pytest.raises(rj.InputError):
        draw(rj.preset(), Figure())
    plt.close("all")


def test_an_estimator_keeps_its_colour_and_the_bound_stands_beside_rms_errors():
    studies = {"none": a_study(9.0, failed=200), "b": a_study(1.0), "c": a_study(3.0, failed=5)}
    figure = rj.plot.comparison(studies, Figure())
    over_time, final, rms = figure.axes
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.texts] == ["none (200 failed)", "b", "c (5 failed)"]
    colours = [line.get_color() for line in legend.legend_handles]
    assert len(set(colours)) == 3
    assert [line.get_color() for line in over_time.lines] == list(np.repeat(colours, 3))
    assert not over_time.collections  # three filled bands would hide each other
    for axes in (final, rms):
        assert [line.get_color() for line in axes.lines] == colours[1:]
    assert [line.get_xdata()[0] for line in rms.lines] == [studies[name].rmse for name in "bc"]
    assert rms.collections[0].get_offsets().tolist() == [[0.5, 1], [0.5, 2]]


@pytest.mark.parametrize(
    ("levels", "title"),
    [((0.95, 0.5), "Median; dotted: 95%"), ((0.9,), "90% quantile"), (None, "Final errors")],
)
def test_a_study_is_drawn_with_the_quantiles_that_it_has(levels, title):
    assert rj.plot.study(a_study(1.0, quantiles=levels), Figure()).axes[0].get_title() == title


def test_a_sweep_is_drawn_in_the_order_of_its_knob_with_its_failures():
    sweep = a_sweep()
    _, second, crosses, bound = rj.plot.sweep(sweep, Figure()).axes[0].lines
    np.testing.assert_array_equal(second.get_xydata().T, [[1, 10, 100], sweep.rmse[[1, 0, 2], 1]])
    np.testing.assert_array_equal(crosses.get_xydata(), [[1, sweep.rmse[1, 1]]])
    assert bound.get_ydata()[0] == 0.5


@pytest.mark.parametrize("value", [1.0, np.nan, np.inf, 1e300])
def test_an_exact_or_a_failed_run_can_be_drawn(value):
    figure = rj.plot.run(a_run(np.full(11, value)), Figure(), regressor=rj.signals.Sinusoid())
    figure.savefig(io.BytesIO(), dpi=20)
    np.testing.assert_allclose(figure.axes[2].lines[0].get_ydata(), np.sin(TS))


def test_the_papers_figures_keep_one_colour_for_the_generator():
    names = "delta y y2 z xi1 xi2 phi11 phi12 phi21 phi22 integral_abs_alpha_delta"
    new = a_run(2 * TS, dict.fromkeys(names.split(), TS) | {"phi21": 2 * TS})
    regressors, estimates, *_ = paper_figure("delta1", "", new, a_run(TS)).axes
    first, second = (
        {line.get_ydata()[-1]: line.get_color() for line in axes.lines[:2]}
        for axes in (regressors, estimates)
    )
    assert first == second


@pytest.mark.parametrize(("peak", "cut"), [(1.6, False), (50.0, True)])
def test_an_overshoot_is_shown_and_a_wild_start_is_cut_off_with_a_remark(peak, cut):
    axes = rj.plot.run(a_run(np.append(peak, np.ones(10))), Figure()).axes[0]
    assert (axes.get_ylim()[1] < peak) == cut
    assert [f"{peak:g}" in text.get_text() for text in axes.texts] == [True] * cut


def test_runs_on_the_same_axes_differ_in_colour_and_all_stay_in_view():
    both = Figure().subplots(2)
    for label, size in {ODD: 9.0, "after": 2.0}.items():
        rj.plot.run(a_run(size * TS), both, label=label).savefig(io.BytesIO(), dpi=20)
    estimates, errors = ([x.get_color() for x in axes.lines if x.get_gid()] for axes in both)
    assert estimates == errors == sorted(set(errors), key=errors.index)
    assert [text.get_text() for text in both[0].get_legend().texts][1:] == ["truth", "after"]
    assert both[0].get_ylim()[1] > 9


@pytest.mark.parametrize("end", [5.0, 1e200, np.nan])
def test_a_fit_that_strays_is_drawn_to_its_end_and_does_not_look_like_a_success(results, end):
    fit, early = results["fit"], np.arange(50)[:, None] < np.array([20, 20])
    strayed = dataclasses.replace(fit, theta=np.where(early, fit.theta, end), identified=early)
    figure = rj.plot.fit(strayed, Figure())
    figure.savefig(io.BytesIO(), dpi=20)
    for axes in figure.axes:
        assert axes.get_xlim()[1] >= 49
        assert [text.get_text() for text in axes.texts] == ["not identified at the end"]
        assert (axes.lines[1].get_ydata()[-1] == 5) == (end == 5)
    assert not rj.plot.fit(fit, Figure()).axes[0].texts
