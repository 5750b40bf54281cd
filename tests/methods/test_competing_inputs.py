"""Codes and times as users write them, in both front doors for competing risks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcausal as jc
from jaxcausal.models.survival.times import Ties
from tests import support


@pytest.fixture(scope="module")
def data():
    """Times in tenths, many of them tied, with early events rarer under treatment."""
    rng, arm = np.random.default_rng(0), np.arange(200) % 2
    time = rng.integers(4, 20, 200) / 10
    event = rng.choice(3, 200, p=[0.3, 0.4, 0.3])
    early = np.arange(200) < 30 - 8 * arm
    time[early], event[early] = 0.3, 2
    return pd.DataFrame({"arm": arm, "time": time, "event": event})


def incidence(data, at=(0.7, 1.4), cause=None, **options):
    return jc.cumulative_incidence(data, time="time", event="event", at=at, **options)


def principal(data, at=(0.7, 1.4), cause=1, landmark=0.3, **options):
    roles = {"time": "time", "event": "event", "arm": "arm"}
    return jc.principal_competing_risks(
        data, **roles, at=at, cause=cause, landmark=landmark, **options
    )


both = pytest.mark.parametrize("door", [incidence, principal])


def jittered(times, seed):
    """The times as differences of calendar years."""
    origin = np.random.default_rng(seed).uniform(0, 2020, len(times))
    return (origin + times) - origin


@both
def test_several_codes_for_censoring(door, data):
    clean, lost = door(data), int((data["event"] == 0).sum())
    split = data["event"].mask(data["event"] == 0, 8 + data["arm"])
    for column in (split, split.astype(str), split.astype("category"), split.astype("float32")):
        for codes in ([8, 9], ("9", "8.0"), {8, 9, 7}, np.float32([8, 9]), range(8, 10)):
            fit = door(data.assign(event=column), censored=codes, cause="1")
            support.assert_same_fit(fit, clean)
            assert fit.diagnostics["rows_censored"] == lost
    assert f"Censored: {lost} rows, where event is 8 or 9" in repr(fit)
    assert "event is never 7" in repr(door(data.assign(event=split), censored=[7, 8, 9]))
    with pytest.raises(jc.DataError, match="no 5, 6 for censored"):
        door(data, censored=[5, 6])
    with pytest.raises(ValueError, match="censored takes"):
        door(data, censored=[[0, 1]])


@both
def test_a_misspelt_code_among_several_is_warned_of(door, data):
    words = data["event"].map({1: "death", 2: "relapse"})
    words = words.fillna(data["arm"].map({0: "lost", 1: "withdrawn"}))
    with pytest.warns(jc.EstimationWarning, match="'withdrawn' was taken as a cause"):
        incidence(data.assign(event=words), censored=["lost", "withdrwn"])
    fit = door(data.assign(event=words), censored=["Lost", "withdrawn", "moved"], cause="death")
    assert_allclose(fit.summary(), door(data).summary())


@both
def test_ones_and_twos_say_that_nobody_was_censored(door, data):
    coded = data.assign(event=data["event"].replace(0, 1))
    with pytest.warns(jc.EstimationWarning, match="pass censored=1"):
        fit = door(coded)
    assert "Censored: no rows" in repr(fit)
    assert fit.diagnostics["rows_censored"] == 0
    support.assert_same_fit(door(coded, censored=None), fit)


def test_words_for_yes_and_no_are_codes_too(data):
    alive = np.where(data["event"] == 0, "Yes", "No")
    fit = incidence(data.assign(event=alive), censored="yes")
    assert_allclose(fit.summary(), incidence(data.assign(event=data["event"] > 0)).summary())


def test_labels_that_spell_one_number_are_told_apart(data):
    labels = data["event"].map({0: "2.1", 1: "2.10", 2: "3"})
    fit = principal(data.assign(event=labels), censored="2.1", cause="2.10")
    support.assert_same_fit(fit, principal(data))
    with pytest.raises(jc.DataError, match="Write it as text"):
        principal(data.assign(event=labels), censored=2.1)


@both
def test_times_that_differ_by_rounding_are_tied(door, data):
    noisy = data.assign(time=jittered(data["time"], 0))
    assert noisy["time"].nunique() > 2 * data["time"].nunique()
    for rows in (noisy, noisy[::-1]):
        support.assert_same_fit(door(rows), door(data))
    support.assert_same_fit(door(data, at=[0.7 - 1e-15, 0.7, 1.4 - 1e-12]), door(data))
    assert door(noisy, at=[1, 1.9 + 1e-12]).estimates.notna().all()


@both
def test_float32_arguments_are_read_as_they_print(door, data):
    single = np.float32([0.7, 1.4])  # both lie below the decimals
    for at in (single, pd.Series(single), [single[0], 1.4], single.tolist()):
        for rows in (data, data.astype({"time": "float32"})):
            support.assert_same_fit(door(rows, at=at), door(data))


def test_the_landmark_ties_too(data):
    # Someone censored at the landmark was followed to it.
    rows = data.assign(time=data["time"].mask(data.index == data["event"].idxmin(), 0.3))
    clean = principal(rows)
    for landmark in (0.1 + 0.2, 0.7 - 0.4, np.float32(0.3)):
        support.assert_same_fit(principal(rows, landmark=landmark), clean)
    with pytest.warns(jc.EstimationWarning, match="no event of interest|lower bound"):
        principal(rows, at=[0.3, 1.4], landmark=0.1 + 0.2)
    assert clean._analysis.context.place(np.float32(0.7)) == 0


def test_entries_tie_with_exits(data):
    late = data.assign(entry=np.where(data.index % 3, 0, (data["time"] - 0.3).round(1)))
    noisy = late.assign(time=jittered(late["time"], 0), entry=jittered(late["entry"], 1) - 1e-16)
    support.assert_same_fit(incidence(noisy, entry="entry"), incidence(late, entry="entry"))
    late.loc[0, "entry"] = 0.7 - 0.4
    with pytest.raises(jc.DataError, match="not before"):
        incidence(late, entry="entry")
    late.loc[0, "entry"] = 0.3 - 1e-9
    moment = incidence(late, entry="entry")
    late.loc[0, "entry"] = 0.29
    support.assert_same_fit(moment, incidence(late, entry="entry"))


@pytest.mark.parametrize(
    "times",
    [
        1.7e9 + np.array([0, 0.01, 1, 2, 20, 1e8]),  # seconds since 1970
        2020 + np.arange(50) / (365 * 24 * 60),  # minutes, in calendar years
        np.arange(1, 9) * 1e-12,
        np.array([1, 1.001, 2, 3, 1e12]),
        np.append(5 + np.arange(100) * 1e-8, [1, 9]),  # each within the distance of the next
    ],
)
def test_distinct_times_stay_apart_while_their_roundings_tie(times):
    both = np.append(np.nextafter(times, np.inf), times)
    low, high = Ties(both, np.zeros(0))(both).reshape(2, -1)
    assert_array_equal(low, high)
    assert len(set(low)) == len(times)


@pytest.mark.filterwarnings("ignore:.*(bound rests|is left out|no pooled interval)")
def test_defaults_that_come_from_the_data_do_not_block_pooling(data):
    # Each imputation gives the treated more early events, and has an event time of its own.
    imputed = [data.copy(), data.copy()]
    for more, rows in zip((12, 16), imputed, strict=True):
        rows.loc[23 : 23 + more : 2, ["time", "event"]] = 0.3, 2
        rows.loc[199, ["time", "event"]] = 1 + more / 100, 1
    fits = [principal(rows, monotone=False) for rows in imputed]
    assert fits[0].assumptions["harmed"] < fits[1].assumptions["harmed"]
    mean = np.mean([fit.estimates["effect[1.4]"] for fit in fits])
    assert_allclose(jc.pool(fits).estimates["effect[1.4]"], mean)
    every, chosen = (jc.pool([incidence(rows, at) for rows in imputed]) for at in (None, 1.4))
    assert_allclose(every.summary().loc[chosen.estimates.index], chosen.summary())
