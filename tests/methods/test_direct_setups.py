"""Longitudinal set-ups that run but are wrong: each is caught, and its remedy gives the truth."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.methods.direct.visits.data import read_study
from jaxcausal.methods.direct.visits.model_checks import numerator_warnings
from tests import support

SIZE, VISITS = 12_000, (1, 2, 3)
REGIMES = {"never": {"use": 0}, "always": {"use": 1}}


def hazard(risky, use):
    return 0.02 * 9.0**risky * 0.6**use


def cohort(course=lambda before, choice: choice, *, entry=None, dropout=0.0):
    """Simulated: `risky` prompts use, dropout and the event.

    `course` gives later use from the last and a new choice. With `entry`, there is an enrolment
    row, at which that is the log odds ratio of use for `risky`.
    """
    rng = np.random.default_rng(0)
    fixed = {"id": np.arange(SIZE), "arm": np.arange(SIZE) % 2, "age": rng.integers(20, 24, SIZE)}
    risky, present, rows, use = rng.integers(2, size=SIZE), np.ones(SIZE, bool), [], None
    for visit in VISITS if entry is None else (0, *VISITS):
        choice = rng.binomial(1, expit((2 if visit else entry) * (risky - 0.5)))
        use = choice if use is None else course(use, choice)
        stayed = 1 - rng.binomial(1, dropout * (1 + risky) * (visit > 0))
        y = rng.binomial(1, hazard(risky, use)) * stayed * (visit > 0)
        now = {"visit": visit, "risky": risky, "use": use, "stayed": stayed, "y": y}
        rows.append(pd.DataFrame(fixed | now)[present])
        present &= (y == 0) & (stayed == 1)
    return pd.concat(rows, ignore_index=True)


def analyse(data, weight="use ~ risky", model="y ~ visit + use", *, numerator="1", **options):
    """The fit, and its warnings as one text."""
    weights = jc.WeightModel(weight, numerator=numerator, where=options.pop("where", None))
    usual = {"weights": weights, "hazard": jc.HazardModel(model), "regimes": REGIMES}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.EstimationWarning)
        fit = jc.longitudinal_direct_effect(data, subject="id", time="visit", **usual | options)
    return fit, " ".join(fit.diagnostics["warnings"])


def distance(fit, risky=(0, 1)):
    """From the true risks of such subjects, in standard errors."""
    truth = [1 - np.mean((1 - hazard(np.array(risky), use)) ** len(VISITS)) for use in (0, 1)]
    table = fit.summary().loc[["risk[never]", "risk[always]"]]
    return (abs(table["estimate"] - truth) / table["std_error"]).max()


def remedy(said):
    return re.search('where="(.*?)"', said)[1]


@pytest.mark.parametrize(
    ("course", "fault"),
    [
        (np.maximum, "'use' never stops"),
        (np.minimum, "'use' never starts"),
        (lambda before, _: before, "'use' never changes"),
    ],
)
def test_a_treatment_with_no_later_choice_is_caught_and_the_remedy_works(course, fault):
    data = cohort(course).sample(frac=1, random_state=0)
    wrong, said = analyse(data)
    assert fault in said
    mended, said = analyse(data, where=remedy(said))
    assert said == ""
    assert distance(mended) < 3 < distance(wrong)


def test_a_model_that_predicts_the_lack_of_a_choice_is_sound():
    fit, said = analyse(cohort(np.maximum), "use ~ risky + lag(use)")
    assert "never stops" not in said
    assert distance(fit) < 3


def test_a_few_exceptions_do_not_hide_a_treatment_that_stays_on():
    data = cohort(lambda before, choice: np.maximum(before * (np.arange(SIZE) > 200), choice))
    assert "Add lag(use) to its formula" in analyse(data)[1]
    fit, said = analyse(data, "use ~ risky + lag(use)")
    assert "more rarely" not in said
    assert distance(fit) < 3


def test_a_baseline_treatment_is_weighted_at_each_subjects_own_first_row():
    data = cohort(lambda before, _: before).query("visit > 1 or id > 500")
    fit, said = analyse(data, where=remedy(analyse(data)[1]))
    weighted = fit.diagnostics["propensity"]["use"].notna()
    assert said == ""
    assert weighted.tolist() == (~data["id"].duplicated()).tolist()


def test_a_baseline_treatment_may_be_coded_as_absent_at_enrolment():
    data = cohort(lambda before, _: before)
    data = pd.concat([data.query("visit == 1").assign(visit=0, use=0, y=0), data])
    fit, said = analyse(data, start=1, where=remedy(analyse(data, start=1)[1]))
    assert said == ""
    assert distance(fit) < 3


HISTORY = {"model": "y ~ visit + use + past_mean(use)", "numerator": "lag(use)", "start": 1}


@pytest.fixture(scope="module")
def enrolled():
    return cohort(entry=3.0)


def test_a_confounded_enrolment_value_is_warned_of_and_can_be_a_confounder(enrolled):
    wrong, said = analyse(enrolled, "use ~ risky + lag(use)", **HISTORY)
    assert "is associated with 'risky'" in said
    assert 'enrolment="confounder"' in said
    fit, said = analyse(enrolled, "use ~ risky + lag(use)", **HISTORY, enrolment="confounder")
    assert said == ""
    assert distance(fit) < 3 < distance(wrong)

    # The same by hand: no enrolment rows, and a column for what the denominator reads of them.
    plain = enrolled.assign(before=enrolled.groupby("id")["use"].shift()).query("visit > 0")
    support.assert_same_fit(analyse(plain, "use ~ risky + before", **HISTORY)[0], fit)


def test_an_enrolment_value_is_warned_of_only_where_it_matters(enrolled):
    assert analyse(cohort(entry=0.0), "use ~ risky + lag(use)", **HISTORY)[1] == ""
    assert analyse(enrolled, "use ~ risky + lag(use)", start=1)[1] == ""
    # No covariate shows the confounding here, but the outcome does.
    assert "predicts 'y'" in analyse(enrolled, "use ~ age + lag(use)", **HISTORY)[1]


def test_an_enrolment_value_that_nothing_reads_may_be_missing(enrolled):
    data = enrolled.assign(use=enrolled["use"].where(enrolled["visit"] > 0))
    assert distance(analyse(data, **HISTORY, enrolment="confounder")[0]) < 3
    with pytest.raises(ValueError, match="Did you mean 'confounder'"):
        analyse(data, **HISTORY, enrolment="confounded")


def test_subjects_on_a_lasting_treatment_at_enrolment_are_warned_of():
    data = cohort(np.maximum, entry=2.0)
    options = {"where": "lag(use) == 0", "start": 1, "enrolment": "confounder"}
    assert "Leave those subjects out" in analyse(data, **options)[1]
    others = data.query("visit == 0 and use == 0")
    fit, said = analyse(data[data["id"].isin(others["id"])], **options)
    assert said == ""
    assert distance(fit, others["risky"]) < 3


@pytest.mark.parametrize(
    ("numerator", "model", "fault"),
    [
        ("risky", "y ~ visit + use", "depends on 'risky'"),
        ("lag(use)", "y ~ visit + use", "earlier values of 'use'"),
        ("lag(use, k=2)", "y ~ lag(use) + use", "earlier values of 'use'"),
        ("age", "y ~ I(age > 21) + use", "'age' in more detail"),
        ("I(age > 21)", "y ~ np.log(age) + use", None),
        ("lag(use, 2)", "y ~ past_mean(use) + use", None),
        ("month", "y ~ visit + use", None),
    ],
)
def test_a_numerator_may_read_only_what_the_hazard_model_does(numerator, model, fault):
    weight = jc.WeightModel("use ~ risky", numerator=numerator)
    data = cohort().query("id < 300").eval("month = 3 * visit")
    study = read_study(data, weight, jc.HazardModel(model), REGIMES, subject="id", time="visit")
    said = " ".join(numerator_warnings(study.panel, study.stacks[1][0], study.hazard, ["use"]))
    assert fault in said if fault else said == ""


def test_an_enrolment_value_that_only_a_numerator_reads_is_warned_of(enrolled):
    options = HISTORY | {"model": "y ~ C(visit) + use"}
    said = analyse(enrolled, "use ~ risky + lag(use)", **options)[1]
    assert "The numerator for 'use' reads earlier values" in said
    assert "at enrolment" in said


def test_a_cap_that_cuts_much_is_warned_of_and_the_remedy_works():
    data = cohort()
    wrong, said = analyse(data, numerator=None, truncate=3)
    weights = wrong.diagnostics["weights"]["raw"]
    assert f"truncate=3 cuts {(weights > 3).mean():.1%} of the rows" in said
    assert 'numerator="1"' in said
    mended, said = analyse(data, truncate=6)
    assert said == ""
    assert mended.diagnostics["truncated"] > 0
    assert distance(mended) < 3 < distance(wrong)


def test_a_risk_with_few_events_is_warned_of():
    data = cohort()
    data["y"] *= (data["use"] == 0) | (data["id"] < 60)
    assert "'risk[always]' rests on the equivalent of as few as" in analyse(data)[1]


@pytest.fixture(scope="module")
def leaving():
    return cohort(dropout=0.1).assign(censored=lambda data: 1 - data["stayed"])


def assert_itt_is_kaplan_meier(data, where, followed, **options):
    model = jc.HazardModel("y ~ arm + use", where=where)
    fit = analyse(data, hazard=model, arm="arm", weights=None, **options)[0]
    risks = 1 - (1 - followed.groupby(["arm", "visit"])["y"].mean()).groupby("arm").prod()
    assert_allclose(fit.estimates[["itt_risk[0]", "itt_risk[1]"]], risks)


@pytest.mark.parametrize(
    ("code", "padded"),
    [(0, False), (1, False), ("lost", False), (0, True), (np.nan, True), (9, True)],
)
def test_dropout_rows_are_no_follow_up_however_they_are_coded(leaving, code, padded):
    followed, gone = leaving.query("stayed == 1"), leaving.query("stayed == 0").assign(y=code)
    later = gone.query("visit < 3").eval("visit = visit + 1")
    data = pd.concat([followed, gone, *[later] * padded], ignore_index=True)
    assert_itt_is_kaplan_meier(data, "not censored" if padded else "stayed == 1", followed)


def test_the_regimes_may_be_what_keeps_subjects_in_the_study(leaving):
    regimes = {name: plan | {"stayed": 1} for name, plan in REGIMES.items()}
    assert_itt_is_kaplan_meier(leaving, "stayed", leaving.query("stayed == 1"), regimes=regimes)


def test_a_value_that_all_regimes_set_and_no_row_has_is_not_dropout():
    data = cohort().query("id < 300")
    regimes = {name: plan | {"age": 21.5} for name, plan in REGIMES.items()}
    model = jc.HazardModel("y ~ use + age")
    study = read_study(data, None, model, regimes, subject="id", time="visit")
    assert study.tallies.sum(axis=(1, 2, 3)).tolist() == [data["y"].sum(), len(data)]


def test_subjects_who_stop_adhering_are_still_followed():
    data = cohort().eval("adheres = visit <= 1 + id % 3")
    assert_itt_is_kaplan_meier(data, "adheres == 1", data)
