"""How `longitudinal_effect` reads regimes and outcomes, and what it refuses. Nothing compiles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxcausal as jc
from jaxcausal.methods.longitudinal.threats import RegimeThreats
from tests.methods.plain_longitudinal import analyse, trial

DATA = trial(400)
TREATED = jc.WeightModel("treated ~ marker + arm")
CENSORED = jc.WeightModel("censored ~ marker")


class Read(Exception):
    pass


@pytest.fixture
def cohort(monkeypatch):
    """A function like `analyse`, which stops once the data are read."""

    def stop(cohort, picks):
        raise Read(cohort)

    def read(data, door=analyse, **options):
        with pytest.raises(Read) as stopped:
            door(data, **options)
        return stopped.value.args[0]

    monkeypatch.setattr("jaxcausal.methods.longitudinal.kernel.RegimeMeans.of", stop)
    return read


def weights(*models):
    return {"weights": [jc.WeightModel(m) if isinstance(m, str) else m for m in models]}


def regime(value):
    return {"regimes": {"odd": {"treated": value}}}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (weights(CENSORED), "'treated', which has no weight model"),
        (weights(TREATED), "no weight model covers"),
        (weights(TREATED, jc.WeightModel("censored ~ 1", where="visit > 1")), "no weight model co"),
        (weights(TREATED, CENSORED, "died ~ age"), "no regime sets it"),
        (weights(jc.WeightModel("treated ~ age", numerator="1"), CENSORED), "has a numerator"),
        (weights("treated ~ y", CENSORED), "reads 'y' at its own visit"),
        (weights("treated ~ censored", "censored ~ treated"), "read each other"),
        (
            weights(jc.WeightModel("treated ~ marker", where="lag(treated) == 0"), CENSORED),
            "'never' in arm 0 is impossible from visit 1",
        ),
        ({"outcome": "y ~ treated + died"}, "reads 'died' at its own visit"),
        ({"outcome": "y ~ arm + marker", "method": "gcomp"}, "lacks 'treated'"),
        ({"outcome": "y ~ treated", "method": "gcomp"}, "lacks 'arm'"),
        ({"competing": "censored"}, "must all differ"),
        ({"censored": None, **weights(TREATED)}, "missing values"),
        (regime(jc.Rule("treated == 1")), "reads 'treated' at its own visit"),
        (regime(jc.Rule("marker")), "must be true or false"),
        (regime(jc.Rule("markr > 0")), "Did you mean 'marker'"),
        (regime(jc.Rule("marker.cummax() > 3")), "order of the rows"),
        (regime(jc.Rule("marker.diff().fillna(0) > 0")), "order of the rows"),
        (regime([0, 0, 1, 1]), "each of the 3 visits"),
        (regime(2), "which the data never have"),
    ],
)
def test_a_set_up_that_is_refused(options, words):
    with pytest.raises(jc.DataError, match=words):
        analyse(DATA, **options)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (DATA.query("id > 3 or visit > 1"), "no row at the first visit at risk"),
        (DATA.assign(y=DATA["y"].fillna(1)), "'y' and 'censored' are both 1"),
        (DATA.assign(y=DATA["y"] + DATA["died"]), "'y' and 'died' are both 1"),
        (DATA.assign(censored=DATA["censored"] | DATA["died"]), "'died' and 'censored' are both"),
        (DATA.assign(y=DATA["y"] * 0), "no events"),
        (DATA.assign(y=DATA["y"] + 2 * DATA["died"] + 3 * (DATA["age"] > 1)), "columns of their"),
        (DATA.assign(y=DATA.groupby("id")["y"].transform("max")), 'measured="end"'),
        (DATA.assign(y=DATA["marker"] * 2), "no value after 'died'"),
        (DATA.assign(censored=DATA["censored"] | (DATA["visit"] == 0)), "after 'censored' is 1"),
    ],
)
def test_data_that_are_refused(data, words):
    with pytest.raises(jc.DataError, match=words):
        analyse(data)


def test_the_hazard_model_takes_no_rule():
    with pytest.raises(jc.DataError, match="Use longitudinal_effect"):
        jc.longitudinal_direct_effect(
            DATA.query("censored == 0"),
            subject="id",
            time="visit",
            weights=None,
            hazard=jc.HazardModel("y ~ treated"),
            **regime(jc.Rule("marker > 0")),
        )


def test_models_that_lack_a_column_are_warned_of(cohort):
    data = DATA.assign(diet=DATA["id"] % 2)
    said = " ".join(
        cohort(
            data,
            outcome="y ~ arm + treated",
            regimes={"both": {"treated": 1, "diet": 1}},
            **weights(TREATED, "diet ~ age", CENSORED),
        ).warnings
    )
    assert "take them as independent choices" in said
    assert "weight model for 'diet' lacks the arm" in said
    assert "outcome model lacks 'diet'" in said


def test_an_outcome_at_the_end_is_recognised(cohort):
    data = jc.simulate.treated_cohort(300, outcome="binary").data.rename(columns={"subject": "id"})
    options = {"arm": None, "start": None, "competing": None, "outcome": "y ~ ill + treated"}
    options |= regime(1) | weights("treated ~ ill", "censored ~ ill")
    expected = cohort(data, **options).fates
    assert expected.at_end
    assert expected.binary
    repeated = data.assign(y=data.groupby("id")["y"].transform("max"))
    each_visit = data.assign(y=data["y"].fillna(data["ill"]))
    for found in (cohort(repeated, **options), cohort(each_visit, measured="end", **options)):
        assert_array_equal(found.fates[:4], expected[:4])


def couple(data, regimes, **options):
    return jc.longitudinal_effect(
        data,
        subject="id",
        time="visit",
        outcome="y ~ sex + I(2 * condom)",
        regimes=regimes,
        **options,
    )


COUPLES = pd.DataFrame(
    {
        "id": np.repeat([1, 2, 3], 3),
        "visit": [1, 2, 3] * 3,
        "sex": [1, 0, 1, 1, 1, 1, 0, 1, 1],
        "condom": [1, np.nan, 1, 1, 0, 1, 2, 1, 1],
        "y": [0, 0, 1, 0, 0, 0, 0, 0, 0],
    }
)
CONDOM = jc.WeightModel("condom ~ 1", where="sex == 1")


def test_a_treatment_is_set_only_where_it_is_in_question(cohort):
    options = {"door": couple, "regimes": {"always": {"condom": 1}}, "weights": CONDOM}
    (scenario,) = cohort(COUPLES, **options).scenarios
    assert_array_equal(scenario.frame["condom"].numbers(), COUPLES["sex"])
    assert_array_equal(scenario.followers, [1, 1, 1, 1, 0, 0, 1, 1, 1])
    # A 0 is a value, and one that this regime does not allow.
    with pytest.raises(jc.DataError, match="Make it missing where it is undefined"):
        couple(COUPLES.replace({"condom": {np.nan: 0, 2: 0}}), options["regimes"], weights=CONDOM)


def test_a_gap_in_a_treatment_that_stays_on_is_not_taken_for_stopping(cohort):
    data = DATA.query("visit > 0").assign(treated=lambda x: x.groupby("id")["treated"].cummax())
    left = (data["censored"] == 1) & (data.groupby("id")["treated"].shift() == 1)
    gaps = data.assign(treated=data["treated"].mask(left))

    def options(where):
        return regime(1) | weights(jc.WeightModel("treated ~ marker", where=where), CENSORED)

    with pytest.raises(jc.DataError, match="'treated' stays on once started, but is missing"):
        analyse(gaps, **options("lag(treated) == 0"))
    cohort(data, **options("lag(treated) == 0"))
    cohort(gaps, **options("(lag(treated) == 0) & (censored == 0)"))


def test_a_rule_reads_the_regimes_own_decisions(cohort):
    plan = {"condom": jc.Rule("past_mean(sex, 0) < 1"), "sex": jc.Rule("lag(sex) == 0")}
    data = COUPLES.assign(sex=[1, 0, 1, 1, 1, 1, 0, 1, 1], condom=[0, 2, 1, 1, 0, 1, 2, 1, 1])
    options = {"door": couple, "regimes": {"odd": plan}, **weights("sex ~ 1", CONDOM)}
    (scenario,) = cohort(data, **options).scenarios
    assert_array_equal(scenario.frame["sex"].numbers(), [1, 0, 1] * 3)
    assert_array_equal(scenario.frame["condom"].numbers(), [0, 0, 1] * 3)
    assert_array_equal(scenario.followers, [1, 1, 1, 0, 0, 0, 0, 0, 0])


def test_stratified_censoring_that_comes_before_the_treatment(cohort):
    """Those who left have no treatment, so they match no regime, and must count all the same."""
    data = DATA.assign(treated=DATA["treated"].mask(DATA["censored"] == 1))
    models = weights(jc.WeightModel("treated ~ marker", where="censored == 0"), CENSORED)
    found = cohort(data, stratify=True, **regime(1), **models)
    fitted = np.concatenate([p.rows for _, p in found.stacks[0] if p.model.name == "censored"])
    assert set(data.query("visit == 1 and censored == 1").index) < set(fitted)


def test_a_tilt_by_the_final_outcome_needs_someone_who_finishes(cohort):
    data = COUPLES.assign(y=[np.nan, np.nan, 1, np.nan, np.nan, 0, np.nan, np.nan, 0])
    regimes = {"odd": {"condom": [1, 0, 1], "sex": [1, 1, 1]}}
    data = data.assign(condom=[1, np.nan, 1, 0, 0, 1, 2, 1, 1])
    found = cohort(data, door=couple, regimes=regimes, **weights("sex ~ 1", CONDOM))
    with pytest.raises(ValueError, match="Nobody follows the regime 'odd' to the end"):
        RegimeThreats(found).check(jc.Confounding("condom"), [])
