import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcausal as jc
from jaxcausal.inference import intervals

pytestmark = pytest.mark.usefixtures("optimised")


def test_a_replicate_depends_on_the_seed_and_its_number_alone(fit):
    draws = fit.bootstrap(300, seed=4).draws
    assert_allclose(fit.bootstrap(20, seed=4, chunk_size=7).draws, draws[:20], rtol=1e-12)
    assert not np.isin(fit.bootstrap(20, seed=5).draws, draws).any()


@pytest.mark.parametrize("interval", ["percentile", "basic", "bca"])
def test_intervals_match_scipy(sample, fit, interval):
    boot = fit.bootstrap(5000)

    class Earlier:
        bootstrap_distribution = boot.draws["moved"].to_numpy()

    peer = stats.bootstrap(
        (sample["y"],), np.mean, n_resamples=0, method=interval, bootstrap_result=Earlier
    )
    row = boot.summary(interval=interval).loc["moved"]
    assert_allclose(row[1:], [peer.standard_error, *peer.confidence_interval])


def test_the_normal_interval_is_built_on_the_terms_scale(fit):
    boot = fit.bootstrap(500)
    reach = stats.norm.ppf([0.025, 0.975]) * np.log(boot.draws["mean"]).std()
    assert_allclose(
        boot.summary(interval="normal").loc["mean"][2:], fit.estimates["mean"] * np.exp(reach)
    )


@pytest.mark.parametrize("scheme", ["multinomial", "bayesian"])
def test_the_spread_is_that_of_the_scheme(sample, fit, scheme):
    size = 60 + (scheme == "bayesian")
    boot = fit.bootstrap(20_000, scheme=scheme)
    assert_allclose(boot.draws["mean"].mean(), sample["y"].mean(), rtol=0.003)
    assert_allclose(boot.vcov().iloc[0, 0], sample["y"].var(ddof=0) / size, rtol=0.03)


@pytest.mark.parametrize("scheme", ["multinomial", "bayesian"])
def test_strata_keep_their_sizes(sample, estimate, scheme):
    fit = estimate(sample.assign(y=sample["group"]))
    for strata in ("group", ["group"], sample["group"], sample["group"].to_numpy()):
        assert_allclose(fit.bootstrap(50, strata=strata, scheme=scheme).draws["mean"], 1 / 3)


def test_strata_too_small_to_show_their_variance_are_warned_of(fit):
    with pytest.warns(jc.EstimationWarning, match="misses about 50%"):
        fit.bootstrap(50, strata=np.arange(60) // 2)


def test_clusters_are_drawn_whole(sample, estimate):
    paired = sample.assign(pair=[f"p{i // 2:02}" for i in range(60)])
    fit, picks = (
        estimate(paired, cluster="pair"),
        np.random.default_rng(0).integers(30, size=(5, 30)),
    )
    means = paired.groupby("pair")["y"].mean()
    assert_array_equal(fit.units, means.index)
    assert_allclose(
        fit.bootstrap(indices=picks).draws["mean"], means.to_numpy()[picks].mean(axis=1)
    )
    assert_allclose(fit.summary()["std_error"], means.std(ddof=0) / np.sqrt(30))


@pytest.mark.parametrize("count", [3, 100_000])
def test_counts_are_resampled_as_the_subjects_they_stand_for(sample, estimate, count):
    fit = estimate(sample.assign(n=count), counts="n")
    assert_allclose(
        fit.bootstrap(5000).draws["mean"].std(),
        sample["y"].std(ddof=0) / np.sqrt(60 * count),
        rtol=0.04,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"replicates": 0},
        {"seed": -1},
        {"scheme": "wild"},
        {"indices": [[0, 60]]},
        {"indices": [0, 1]},
    ],
)
def test_bad_arguments_are_named(fit, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit.bootstrap(**options)


def test_progress_and_plot(fit, capsys):
    boot = fit.bootstrap(600, progress=True)
    assert "600/600" in capsys.readouterr().err
    assert sum(bar.get_height() for bar in boot.plot("mean").patches) == 600


@pytest.mark.parametrize(("size", "origin"), [(1, 0), (1e-20, 0), (1e12, 0), (1, 1e9), (1, -0.3)])
@pytest.mark.parametrize("noise", [1e-16, 1e-7])
def test_rounding_does_not_decide_the_ties_of_bca(size, origin, noise):
    rng = np.random.default_rng(0)
    exact = rng.binomial(30, 0.3, (2000, 1)) / 30
    rounded = size * (origin + exact + noise * rng.uniform(-3, 1, exact.shape))
    count = intervals._count_below(rounded, np.array([size * (origin + 0.3)]))
    assert count == (exact < 0.3).sum() + (exact == 0.3).sum() / 2


def test_bca_finds_no_ties_among_continuous_replicates():
    draws = np.random.default_rng(0).standard_t(2, (4000, 200))
    assert (intervals._count_below(draws, np.zeros(200)) == (draws < 0).sum(axis=0)).all()
