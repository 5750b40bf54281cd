"""Regimes over visits, against plain implementations and simulated truths."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcausal as jc
from bench.peers import longitudinal as peer
from bench.speed.longitudinal import analyse as analyse_mira
from bench.validation import longitudinal as validation
from tests.methods.plain_longitudinal import REGIMES, analyse, risk, trial
from tests.support import assert_same_fit, assert_slopes_match_differences, compilations, resampled

pytestmark = pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")

SCENARIOS = [(arm, regime) for arm in (0, 1) for regime in REGIMES]


@pytest.fixture(scope="module")
def data():
    return trial()


@pytest.fixture(scope="module")
def fit(data):
    return analyse(data)


def assert_plain(fit, data, method, **options):
    ours = [fit.estimates[f"risk[{arm},{regime}]"] for arm, regime in SCENARIOS]
    assert_allclose(ours, [risk(data, *s, method, **options) for s in SCENARIOS], rtol=1e-7)


def reweighted(fit, weights):
    """The estimates by the full fit's own program."""
    analysis = fit._analysis
    return replace(analysis, units=replace(analysis.units, counts=weights)).solve().values


def assert_influence(fit, step=1e-4):
    direction = np.random.default_rng(0).uniform(-1, 1, len(fit.units))
    above, below = (reweighted(fit, 1 + sign * step * direction) for sign in (1, -1))
    assert_allclose(direction @ fit.influence(), (above - below) / (2 * step), 1e-5, 1e-9)


def test_tmle_is_the_plain_one(fit, data):
    assert fit.diagnostics["truncated"] > 0
    assert fit.diagnostics["lost"] > 100
    assert_plain(fit, data, "tmle")
    assert_influence(fit)


def test_weighting_is_the_plain_one(data):
    assert_plain(analyse(data, method="ipw", outcome="y"), data, "ipw")


def test_a_stratified_continuous_outcome_in_clusters():
    data = trial(continuous=True)
    fit = analyse(data, stratify=True, cluster="site")
    assert_plain(fit, data, "tmle", stratify=True, continuous=True)
    assert len(fit.units) == 250
    assert_influence(fit)
    # This resample lacks the largest outcome, which sets the scale.
    top = data.loc[data.query("visit == 3")["y"].idxmax(), "site"]
    picks = np.random.default_rng(1).choice(np.delete(np.arange(250), top), 250)
    draw = fit.bootstrap(indices=[picks], chunk_size=2).draws.iloc[0]
    again = resampled(data, fit, picks, "site").assign(id=lambda x: x["site"] * 6 + x["id"] % 6)
    expected = [risk(again, *s, "tmle", stratify=True, continuous=True) for s in SCENARIOS]
    assert_allclose(draw[:4], expected, rtol=1e-6)
    with pytest.raises(ValueError, match="measured at the end"):
        fit.risk_curves()


def test_each_visit_is_a_pass_of_its_own(fit, data):
    with compilations() as seen:
        curves = fit.risk_curves().set_index(["arm", "regime", "visit"])
    assert seen == []
    for key in [(0, "never", 1), (1, "mixed", 2)]:
        assert_allclose(curves.loc[key, "estimate"], risk(data, *key[:2], "tmle", horizon=key[2]))
    assert_allclose(curves.xs(3, level="visit"), fit.summary()[:4])


def test_replicates_of_the_curves_are_refits(fit, data):
    picks = np.random.default_rng(0).integers(len(fit.units), size=(2, len(fit.units)))
    draws = fit.by_visit().bootstrap(indices=picks, chunk_size=2).draws
    for draw, rows in zip(draws.to_dict("records"), picks, strict=True):
        again = resampled(data, fit, rows, "id")
        for arm, regime, visit in [(0, "mixed", 1), (1, "never", 2), (1, "mixed", 3)]:
            expected = risk(again, arm, regime, "tmle", horizon=visit)
            assert_allclose(draw[f"risk[{arm},{regime},{visit}]"], expected, rtol=1e-6)


def test_order_and_labels_do_not_matter(fit, data):
    words = {0: "no", 1: "yes"}
    other = data.sample(frac=1, random_state=0).assign(
        treated=lambda x: x["treated"].map(words),
        censored=lambda x: x["censored"].map(words),
        y=lambda x: x["y"].fillna(9).mask(x["died"] == 1),
    )
    regimes = {"never": {"treated": {1: "no", 2: 0, 3: False}}, "mixed": REGIMES["mixed"]}
    assert_same_fit(analyse(other, regimes=regimes), fit)


def test_the_cap_has_its_slope(fit):
    assert_slopes_match_differences(fit, "truncate", 20.0, step=1e-4)


def test_a_visit_with_no_event_takes_its_limit(data):
    """First among one arm's followers, and then among everyone."""
    events = (data["visit"] == 3) & (data["y"] == 1)
    rare = data.assign(y=data["y"].mask(events & (data["arm"] == 0) & (data["treated"] == 0), 0))
    expected = risk(rare, 0, "never", "tmle")
    for table in (rare, data.assign(y=data["y"].mask(events, 0))):
        found = analyse(table)
        assert found.diagnostics["regimes"].loc[(0, "never", 3), "intercept"] == -np.inf
        assert_allclose(found.estimates.iloc[0], expected, rtol=1e-7)
        assert_influence(found)


def test_the_program_does_not_grow_with_visits_or_regimes(monkeypatch):
    def traced(analysis):
        with jax.enable_x64():
            program = jax.make_jaxpr(analysis.kernel)(analysis.counts, analysis.assuming())
        raise StopIteration(str(program).count(" = "))

    monkeypatch.setattr("jaxcausal.inference.analysis.Analysis.evaluate", traced)
    sizes = []
    for visits, regimes in ((2, 2), (7, 3)):
        cohort = jc.simulate.treated_cohort(visits=visits).data
        with pytest.raises(StopIteration) as stopped:
            validation.analyse(cohort, regimes=dict([*validation.REGIMES.items()][:regimes]))
        sizes.append(stopped.value.value)
    assert sizes[0] == sizes[1] > 500


def test_sex_and_condom_use_with_rare_events():
    """Levels lose their events in these resamples, and so do a visit's followers."""
    data = jc.simulate.mira(2400, visits=3, seed=1).data
    models = {
        "denominators": {
            "sex": ["lag(sex)", "cohabiting"],
            "condom": ["lag(condom)", "concurrent", "age"],
        },
        "outcome": ["arm", "sex", "condom", "concurrent", "partner_positive", "alcohol", "age"],
    }
    fit, loop = analyse_mira(data, **models), peer.MiraTmle(data, **models)
    assert_allclose(fit.estimates[peer.TERMS], loop(), rtol=1e-6)
    picks = np.random.default_rng(0).integers(2400, size=(8, 2400))
    draws = fit.bootstrap(indices=picks, chunk_size=8).draws[peer.TERMS[:4]]
    assert_allclose(draws, [loop(rows)[:4] for rows in picks], rtol=0, atol=1e-7)
    assert fit.diagnostics["models"].query("role == 'outcome'")["separated"].map(len).any()


def test_tmle_is_doubly_robust():
    data, truth = jc.simulate.treated_cohort(30_000, competing=True)

    def misses(**options):
        table = validation.analyse(data, **options).summary()
        return ((table["estimate"] - truth) / table["std_error"]).abs().max()

    # The column of zeros keeps the wrong models as wide as the right ones, to share their code.
    data["blank"] = 0.0
    wrong = "y ~ frail * blank * treated"
    weights = [
        jc.WeightModel("treated ~ frail + blank + lag(treated)", by="visit"),
        jc.WeightModel("censored ~ frail + blank + treated", by="visit"),
    ]
    assert misses(weights=weights) < 3
    assert misses(outcome=wrong) < 3
    assert misses(weights=weights, outcome=wrong) > 6


@pytest.mark.parametrize(("outcome", "size"), [("event", 1.0), ("binary", 0.8)])
def test_a_curve_of_confounding_passes_through_the_truth(outcome, size):
    data, truth = validation.hidden_trial(30_000, 0, outcome, hidden=size)
    fit = validation.open_to_threats(data, method="ipw", stratify=outcome == "event")
    table = fit.sensitivity(hidden=[0, size]).table
    assert_allclose(table["estimate"].iloc[0], fit.estimates.iloc[0], rtol=1e-9)
    naive, allowed = (table["estimate"] - truth) / table["std_error"]
    assert naive < -8
    assert abs(allowed) < 2.5


def test_threats_to_tmle(fit, data):
    open_to = fit.allowing(hidden=jc.Confounding("treated", level=0, arm=1))
    table = open_to.sensitivity(hidden=[0.7]).table.set_index("term")
    assert table.loc["risk[1,never]", "estimate"] > fit.estimates["risk[1,never]"] + 0.03
    assert_allclose(table.loc["risk[0,never]", "estimate"], fit.estimates["risk[0,never]"])
    assert_slopes_match_differences(open_to, "hidden", 0.7)

    # A covariate that a rule reads is part of the question, and cannot be taken as unmeasured.
    with pytest.raises(ValueError, match="no covariates"):
        open_to.calibrate("risk[1,never]", "hidden")
    regimes = {"never": {"treated": 0}, "always": {"treated": 1}}
    static = analyse(data, regimes=regimes).allowing(
        hidden=jc.Confounding("treated", level=0, arm=1)
    )
    weights = [
        jc.WeightModel("treated ~ arm + lag(treated) + I(0 * age)", by="visit"),
        jc.WeightModel("censored ~ marker + treated"),
    ]
    outcome = "y ~ age + arm + treated + lag(treated) + I(0 * age)"
    without = analyse(data, regimes=regimes, weights=weights, outcome=outcome)
    marks = static.calibrate("risk[1,never]", "hidden")
    assert_allclose(marks.loc["marker", "estimate"], without.estimates["risk[1,never]"])
    with pytest.raises(ValueError, match="longitudinal_direct_effect"):
        fit.allowing(boast=jc.Misreporting("treated"))


def test_g_computation_needs_no_weights_and_refuses_confounding(data):
    fit = analyse(data, method="gcomp", weights=None)
    assert_plain(fit, data, "gcomp")
    assert fit.assumptions == {}
    with pytest.raises(ValueError, match="would be flat"):
        fit.allowing(hidden=jc.Confounding("treated"))
    with pytest.raises(ValueError, match="no weight models"):
        fit.plot_weights()


def test_diagnostics_and_figures(fit, data):
    diagnostics = fit.diagnostics
    first = data.query("visit == 1 and arm == 0 and treated == 0 and censored == 0")
    row = diagnostics["regimes"].loc[0, "never", 1]
    assert (row["followers"], row["events"]) == (len(first), first["y"].sum())
    assert diagnostics["followers"].loc[(0, 1), "never"] == len(first)
    # The weights of a regime's followers stand for everyone.
    total = diagnostics["weights"].loc[first.index, "raw"].sum()
    assert_allclose(total, (data["visit"] == 1).sum(), rtol=0.05)
    marker = diagnostics["balance"].xs(("treated", "marker"), level=["model", "covariate"])
    assert (marker["weighted"].abs() < marker["unweighted"].abs() / 5).all()
    assert "The arms differ by more than chance" in " ".join(diagnostics["warnings"])
    assert "lost completely at random" in " ".join(diagnostics["warnings"])
    for name in ("risks", "weights", "followers", "balance", "positivity"):
        assert getattr(fit, f"plot_{name}")().has_data()


def test_few_followers_or_none_are_named(data):
    eligible = data.query("visit in (1, 2) and arm == 0").groupby("id")["treated"].sum() == 0
    last = data.index[(data["visit"] == 3) & data["id"].isin(eligible.index[eligible])]
    kept = data.loc[last].query("treated == 0 and censored == 0").index
    for count, words in ((3, "Only 3 uncensored"), (0, "No uncensored")):
        thin = data.assign(treated=data["treated"].mask(data.index.isin(kept[count:]), 1))
        fit = analyse(thin)
        said = f"{words} subjects still follow the regime 'never' in arm 0 at visit 3"
        assert said in " ".join(fit.diagnostics["warnings"])
        assert_allclose(fit.estimates.iloc[0], risk(thin, 0, "never", "tmle"), rtol=1e-7)
    for options in ({"method": "ipw"}, {"stratify": True}):
        with pytest.raises(jc.DataError, match="regime 'never' in arm 0 at visit 3"):
            analyse(thin, **options)
