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
from jaxcausal.methods.direct.visits.unweighted import unweighted_warnings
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


def one_course(lasts):
    """A `course` in which use that has ended never starts again. It may last beyond a visit."""
    ever = np.zeros(SIZE, int)

    def course(before, choice):
        ever[before == 1] = 1
        return choice * (1 - ever + lasts * before)

    return course


def test_a_treatment_that_is_given_once_is_caught_and_the_remedy_works():
    data = cohort(one_course(lasts=0))
    said = analyse(data)[1]
    assert "'use' is 1 at one visit at most" in said
    regimes = {"never": {"use": 0}, "once": {"use": [1, 0, 0]}}
    mended, said = analyse(data, where=remedy(said), regimes=regimes)
    assert said == ""
    off, on = (1 - hazard(np.arange(2), use) for use in (0, 1))
    truth = [1 - np.mean(off**3), 1 - np.mean(on * off**2)]
    table = mended.summary().loc[["risk[never]", "risk[once]"]]
    assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()


def test_a_treatment_that_never_restarts_is_caught():
    said = analyse(cohort(one_course(lasts=1)))[1]
    assert remedy(said) == "past_mean(use) == 0 or lag(use) == 1"


def test_a_visit_with_no_choice_is_not_taken_for_a_treatment_that_never_restarts():
    renewed = iter([True, False])
    data = cohort(lambda before, choice: choice if next(renewed) else before)
    assert remedy(analyse(data)[1]) == "visit != 3"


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


@pytest.mark.parametrize(
    ("where", "model", "warned"),
    [
        ("visit > 1", "y ~ use", True),
        ("visit < 3", "y ~ use", True),
        ("visit < 3", "y ~ lag(use)", False),  # nothing reads the last value
        ("visit > 1", "y ~ use + risky", False),
    ],
)
def test_values_that_where_leaves_unweighted_are_warned_of(enrolled, where, model, warned):
    models = jc.WeightModel("use ~ risky", where=where), jc.HazardModel(model)
    data = enrolled.query("id < 1000")
    study = read_study(data, *models, REGIMES, subject="id", time="visit", start=1, restart=True)
    said = " ".join(unweighted_warnings(study.panel, study.stacks[0], study.hazard, ["use"]))
    assert "is associated with 'risky'" in said if warned else said == ""


@pytest.mark.parametrize(("entry", "confounded"), [(3.0, True), (0.0, False)])
def test_an_enrolment_row_with_no_start_is_warned_of(entry, confounded):
    weight = jc.WeightModel("use ~ risky", where="visit > 0")
    model, data = jc.HazardModel("y ~ visit + use"), cohort(entry=entry).query("id < 1000")
    study = read_study(data, weight, model, REGIMES, subject="id", time="visit", restart=True)
    assert "has no effect" in study.warnings[0]
    said = unweighted_warnings(study.panel, study.stacks[0], study.hazard, ["use"])
    assert len(said) == confounded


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
        ("C(age)", "y ~ age + use", "cannot express"),
        ("age + I(age**2)", "y ~ age + use", "cannot express"),
        ("age * risky", "y ~ age + risky + use", "cannot express"),
        ("age", "y ~ C(age) + use", None),
        ("C(visit) + age", "y ~ visit + age + use", None),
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


def test_a_numerator_outside_the_hazard_models_span_is_caught_and_the_remedy_works():
    data = cohort().eval("site = 2 * risky + (1 - risky) * (1 + 2 * (id % 2))")
    options = {"weight": "use ~ risky", "numerator": "I(site == 2)"}
    wrong, said = analyse(data, **options, model="y ~ site + use")
    assert "cannot express" in said
    mended, said = analyse(data, **options, model="y ~ I(site == 2) + use")
    assert said == ""
    assert distance(mended) < 3 < distance(wrong)
    # A term that the hazard model nearly has is judged by whether the rest predicts the outcome.
    data = data.eval("site = 2 * risky + 0.9 * (id % 2)")
    said = analyse(data, numerator="I(site > 1)", model="y ~ site + use")[1]
    assert "cannot express" in said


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


def test_a_cap_that_cuts_much_of_an_uncommon_treatment_is_warned_of():
    data = cohort()
    kept = np.random.default_rng(1).random(len(data)) < 0.04 + 0.1 * data["risky"]
    data["use"] *= kept
    fit, said = analyse(data, truncate=3)
    raw, used = fit.diagnostics["weights"].to_numpy().T
    assert max((raw > used).mean(), 1 - used.sum() / raw.sum()) < 0.05
    treated = data["use"] == 1
    cut = 1 - used[treated].sum() / raw[treated].sum()
    assert f"{cut:.0%} of the total weight where 'use' is 1" in said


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


def with_returns(data, count):
    """The first `count` subjects who left at the second visit come back at the third."""
    back = data.query("stayed == 0 and visit == 2")[:count].assign(visit=3, stayed=1, y=0)
    return pd.concat([data, back], ignore_index=True).drop_duplicates(["id", "visit"], keep="last")


def itt_study(data):
    model = jc.HazardModel("y ~ arm + use", where="stayed == 1")
    return read_study(data, None, model, REGIMES, subject="id", time="visit", arm="arm")


@pytest.mark.parametrize(("code", "count"), [(0, 1), (0, 900), (1, 1), (9, 1)])
def test_subjects_who_come_back_do_not_make_the_others_dropout_follow_up(leaving, code, count):
    data = with_returns(leaving, count)
    followed = data[(data["stayed"] == 1) | data.duplicated("id", keep="last")].eval(
        "y = y * stayed"
    )
    data["y"] = data["y"].where(data["stayed"] == 1, code)
    assert_itt_is_kaplan_meier(data, "stayed == 1", followed)


def test_rows_that_may_be_dropout_or_lasting_abstinence_are_warned_of(leaving):
    later = leaving.query("stayed == 0 and visit < 3").eval("visit = visit + 1")
    data = with_returns(pd.concat([leaving, later, later.query("visit == 2").assign(visit=3)]), 1)
    assert "set 'y' to missing" in itt_study(data).warnings[0]
    mended = itt_study(data.assign(y=data["y"].where(data["stayed"] == 1)))
    assert mended.warnings == []
    assert mended.tallies[1].sum() == data["stayed"].sum() + 1


def test_passing_abstinence_is_follow_up():
    data = cohort().eval("stayed = (y == 1) | ((id + visit) % 4 > 0)")
    study = itt_study(data)
    assert study.warnings == []
    assert study.tallies[1].sum() == len(data)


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
