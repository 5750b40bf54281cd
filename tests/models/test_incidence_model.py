"""`Incidence` as a model of `estimate`."""

import runpy

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxcausal as jc
from bench.peers import competing as peer
from tests import support

AT = [9, 3.5, 6]


def cohort(size=150):
    """Heavy ties, two groups, two causes, and entry that is late for some."""
    rng = np.random.default_rng(0)
    time = rng.integers(1, 14, size).astype(float)
    return pd.DataFrame(
        {
            "time": time,
            "event": rng.choice(3, size),
            "group": rng.choice(["a", "b"], size),
            "weight": rng.uniform(0.2, 3, size),
            "entry": np.floor(time * rng.random(size) ** 3),
        }
    )


def everything(s):
    curves = s.fit("curves", weights=s["weight"])
    names = ("risk", "survival", "time_lost", "time_event_free")
    return {name: getattr(curves, name) for name in names}


def estimate(data, function=everything, **options):
    options = {"at": AT, "by": "group", "entry": "entry", "start": 2} | options
    return jc.estimate(data, function, models={"curves": jc.Incidence("time", "event", **options)})


@pytest.fixture(scope="module")
def fit():
    return estimate(cohort())


def test_the_examples_replicates_equal_statsmodels():
    example = runpy.run_path(str(support.ROOT / "examples" / "weighted_survival.py"))
    data, fit = example["data"].astype({"education": int}, errors="ignore"), example["fit"]
    age = data["age"].astype(float)
    low, middle, high = knots = np.quantile(age, [0.1, 0.5, 0.9])
    cubes = np.maximum(age.to_numpy()[:, None] - knots, 0) ** 3
    data = data.assign(spline=cubes @ [high - middle, low - high, middle - low] / 1e4)
    formula = "qsmk ~ " + example["CONFOUNDERS"].replace("rcs(age, 3)", "age + spline")
    picks = np.random.default_rng(0).integers(len(data), size=(2, len(data)))
    for row, draw in zip(picks, fit.bootstrap(indices=picks).draws.to_numpy(), strict=True):
        sample = support.resampled(data, fit, row)
        p = smf.logit(formula, sample).fit(disp=0, tol=1e-12).predict()
        weights, monthly = 1 / np.where(sample["qsmk"] == 1, p, 1 - p), []
        for rows in (sample["qsmk"] == 0, sample["qsmk"] == 1):
            time, death = (sample.loc[rows, name].to_numpy(float) for name in ("month", "death"))
            curve = sm.SurvfuncRight(time, death, freq_weights=weights[rows])
            steps = np.searchsorted(curve.surv_times, np.arange(121), side="right")
            monthly.append(np.append(1, curve.surv_prob)[steps])
        alive, gained = np.array(monthly)[:, 24::24], np.sum((monthly[1] - monthly[0])[:120])
        assert_allclose(draw, [*alive.ravel(), *(alive[1] - alive[0]), gained], rtol=0, atol=1e-6)


def test_axes_follow_a_textbook_loop(fit):
    data, found = cohort().query("time > 2"), fit.estimates
    for g, (_, rows) in enumerate(data.groupby("group")):
        time, event, weight, entry = rows[["time", "event", "weight", "entry"]].to_numpy().T
        for t, at in enumerate(AT):
            grid = np.arange(2, at + 0.1, 0.5)
            risks = np.array(
                [
                    [peer.aalen_johansen(time, event, c, u, weight, entry) for u in grid]
                    for c in (1, 2)
                ]
            )
            lost = risks[:, :-1].sum(axis=1) / 2
            assert_allclose([found[f"risk[{g},{c},{t}]"] for c in (0, 1)], risks[:, -1])
            assert_allclose([found[f"time_lost[{g},{c},{t}]"] for c in (0, 1)], lost)
            assert_allclose(found[f"survival[{g},{t}]"], 1 - risks[:, -1].sum())
            assert_allclose(found[f"time_event_free[{g},{t}]"], at - 2 - lost.sum())
    listed = fit.diagnostics["models"]["curves"]
    assert (listed["groups"], listed["causes"], listed["times"]) == (["a", "b"], [1, 2], AT)
    support.assert_influence_matches_differences(fit)


def test_a_group_that_vanishes_fails_the_replicate(fit):
    data = cohort()
    for name, other in ("ab", "ba"):
        # Rows that end before the start do not keep a group in being.
        rows = np.flatnonzero((data["group"] == other) | (data["time"] <= 2))
        assert (data["group"][rows] == name).any()
        counts = np.bincount(rows, minlength=len(data))
        assert fit.estimator(counts)[1] == jc.Status.EMPTY_GROUP


def test_follow_up_ends_with_the_last_row_that_has_weight():
    data = cohort()
    data.loc[(data["group"] == "b") & (data["time"] > 8), "weight"] = 0
    with pytest.warns(jc.EstimationWarning) as caught:
        found = estimate(data).summary()
    assert "ends at 8 where group is b" in str(caught[0].message)
    past = found.index.str.contains(r"\[1,(?:\d,)?0\]")
    assert found[past].isna().all(axis=None)
    assert found.loc[~past, ["estimate", "std_error"]].notna().all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(event=d["event"].clip(lower=1)), "has only 1 and 2"),
        (lambda d: d.assign(entry=(d["time"] - 1).clip(0, 4).mask(d.index < 15, 0)), "is thin"),
        (lambda d: d.assign(entry=(d["time"] - 0.5).clip(0, 2.5)), "left at risk after time 2 "),
        (lambda d: d.assign(event=d["event"].mask(d["group"] == "b", 1)), "no event of cause 2"),
    ],
)
def test_warnings(change, message):
    data = change(cohort())
    data = data[~data["time"].isin([3, 4])] if message == "is thin" else data
    with pytest.warns(jc.EstimationWarning) as caught:
        estimate(data)
    assert any(message in str(warning.message) for warning in caught)


def test_bad_weights_and_arguments():
    with pytest.raises(jc.EstimationError, match="in the model 'curves'"):
        estimate(cohort().assign(weight=lambda d: d["weight"] - 0.5))
    with pytest.raises(TypeError, match="takes no offset="):
        estimate(cohort(), lambda s: {"risk": s.fit("curves", offset=jnp.zeros(())).risk})
    with pytest.raises(ValueError, match="not be before start"):
        estimate(cohort(), start=4)
    with pytest.raises(jc.DataError, match="nobody is at risk after start=13"):
        estimate(cohort(), start=13, at=13)
    with pytest.raises(ValueError, match="finite times"):
        jc.Incidence("time", "event", at=None)
