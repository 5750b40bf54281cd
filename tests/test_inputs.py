"""Every kind of messy or bad input, on every front door to which it applies."""

import copy
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import jaxcausal as jc
from tests.doors import DOORS
from tests.support import compilations

KINDS = []


def kind(*needs):
    """Register a check for the doors that have these traits, or these kinds of column."""

    def register(check):
        for door in DOORS:
            if all(need in door.traits or getattr(door, need, None) for need in needs):
                KINDS.append(pytest.param(check, door, id=f"{door.name}-{check.__name__}"))
        return check

    return register


def same(door, data, like=None, **options):
    """The data give the clean fit's numbers, and are left as they were."""
    before = copy.deepcopy(data)
    fit = door(data, **options)
    assert_allclose(fit.summary(), (like or door.fit).summary(), rtol=1e-6, atol=1e-9)
    if isinstance(data, pd.DataFrame):
        pd.testing.assert_frame_equal(data, before)
    return fit


def refused(door, data, *mentions, **options):
    """A `DataError` with these words comes before anything compiles."""
    with compilations() as seen, pytest.raises(jc.DataError) as raised:
        door(data, **options)
    assert not seen
    assert [word for word in mentions if word not in str(raised.value)] == []


def with_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jc.EstimationWarning)
        return function(*arguments, **options), " ".join(str(w.message) for w in caught)


def changed(data, column, rows, value):
    values = data[column].astype(object if isinstance(value, str) else float)
    values.iloc[rows] = value
    return data.assign(**{column: values})


def last_rows(door, data):
    """The positions of two rows that end their subjects' histories."""
    return np.flatnonzero(~data["id"].duplicated(keep="last"))[[3, 8]] if door.subject else [3, 8]


@kind()
def other_frames(door):
    same(door, pl.from_pandas(door.data))
    same(door, {name: column.to_numpy() for name, column in door.data.items()})
    same(door, door.data.convert_dtypes(dtype_backend="pyarrow"))


@kind()
def shuffled_rows_with_an_odd_index(door):
    data = door.data.sample(frac=1, random_state=0)
    order = data.index
    data.index = [f"row {position % 5}" for position in range(len(data))]
    if door.subject:
        data["id"] = data["id"].map("P{:04d}".format)
    fit = same(door, data)
    expected = door.fit.influence() if door.subject else door.fit.influence().loc[order]
    assert_allclose(fit.influence(), expected, rtol=1e-5, atol=1e-9)
    assert door.subject or list(fit.units) == list(data.index)
    if "weights" in door.traits:
        weights = fit.diagnostics["weights"]
        assert list(weights.index) == list(data.index)
        assert_allclose(weights["raw"], door.fit.diagnostics["weights"]["raw"].loc[order], 1e-6)


@kind("binary")
def binary_columns_of_any_type(door):
    data = door.data
    column = data[door.binary]
    forms = [
        column.astype(t) for t in (bool, float, "Int8", "boolean", "bool[pyarrow]", "category")
    ]
    for words in (("no", " Yes"), ("N ", "y"), ("FALSE", "True")):
        forms.append(column.map(dict(enumerate(words))))
    forms.append(forms[-3].astype(pd.CategoricalDtype([" Yes", "no"])))
    for form in forms:
        same(door, data.assign(**{door.binary: form}))


@kind("binary")
def two_codes_need_their_order(door):
    for order in ((1, 2), ("placebo", "active")):
        data = door.data
        data[door.binary] = data[door.binary].map(dict(enumerate(order)))
        same(door, data, levels={door.binary: order})
        ordered = data[door.binary].astype(pd.CategoricalDtype(order, ordered=True))
        same(door, data.assign(**{door.binary: ordered}))
        if "own" not in door.traits or order != (1, 2):  # to a user's function, 1 and 2 are numbers
            refused(door, data, f"levels={{{door.binary!r}: (")


@kind("label")
def labels_that_nearly_match(door):
    refused(door, changed(door.data, door.label, [5], "East "), "'East '", "'east'")


@kind("number")
def numbers_read_as_text(door):
    data, name = door.data, door.number
    for write in ("{:,.2f}".format, lambda x: f" {x:.2f}".replace(".", ",")):
        same(door, data.assign(**{name: data[name].map(write)}))
    text = data.assign(**{name: data[name].map("{:.2f}".format)})
    refused(door, changed(text, name, [2], "<5"), repr(name), "'<5'")
    refused(door, changed(text, name, [2], "."), "missing", repr(name))
    refused(door, changed(text, name, [2], "NA"), "missing", repr(name))
    either_way = [f"1,{100 + row % 800}" for row in range(len(data))]
    refused(door, data.assign(**{name: either_way}), repr(name))


@kind()
def names_with_spaces_and_accents(door):
    names = {name: f"{name} déclaré (1)" for name in door.data}
    same(door, door.data.rename(columns=names), renamed=names)


@kind()
def a_misspelt_name(door):
    name = door.number or door.binary
    refused(door, door.data, f"'{name}e'", f"'{name}'", renamed={name: f"{name}e"})


@kind()
def missing_values(door):
    data, name = door.data, door.number or door.binary
    same(door, data.assign(notes=None, other=np.nan))
    same(door, data.reindex(range(-2, len(data) + 1)))
    rows = last_rows(door, data)
    holed = changed(data, name, rows, np.nan)
    refused(door, holed, f"2 in {name!r}", "missing='drop'")
    fit = same(door, holed, door(data.drop(index=rows)), missing="drop")
    assert fit.diagnostics["rows_dropped"] == 2


@kind("formula")
def a_value_that_an_expression_lacks(door):
    data = door.data
    rows = last_rows(door, data)
    holed, covariates = changed(data, "age", rows, -1.0), "I(np.exp(np.log(age))) + site"
    refused(door, holed, "2 in", "np.log", "missing='drop'", covariates=covariates)
    like = door(data.drop(index=rows))
    fit = same(door, holed, like, covariates=covariates, missing="drop")
    assert fit.diagnostics["rows_dropped"] == 2
    same(
        door,
        changed(data, "age", rows, np.nan).assign(old=data["age"]),
        covariates="I(age.fillna(old)) + site",
    )


@kind("number")
def single_precision_and_masked_arrays(door):
    data, name = door.data, door.number
    fit = door(data.astype({name: np.float32}))
    assert_array_equal(fit.estimates, door.fit.estimates)
    masked = np.ma.array(data[name], mask=data.index == 3)
    refused(door, dict(data.items()) | {name: masked}, f"1 in {name!r}")


@kind("label")
def labels_in_other_spellings(door):
    data = door.data
    same(
        door,
        data.assign(
            site=data["site"].where(data.index % 2 == 0, data["site"].replace("east", "\uff45ast"))
        ),
    )
    refused(door, changed(data, "site", [5], "east."), "'east.'", "'east'")
    codes = data["site"].map({"east": "2.1", "north": "2.10", "west": "2.2"})
    same(door, data.assign(site=codes), covariates="age + C(site)")


@kind()
def a_misread_file(door):
    data = door.data
    refused(door, pd.read_csv(io.StringIO(data.to_csv(index=False, sep=";"))), "sep=';'")
    refused(door, pd.read_csv(io.StringIO(f"Table 1\n{data.to_csv(index=False)}")), "header=1")
    totals = data.sum(numeric_only=True).to_frame().T
    refused(door, pd.concat([data, totals], ignore_index=True), "totals", "skipfooter")


@kind("history")
def visits_that_differ_by_rounding(door):
    data = door.data
    same(door, data.assign(visit=data["visit"] + data["id"] % 7 * 0.1 - data["id"] % 7 / 10))


@kind("history")
def dropping_leaves_no_hole(door):
    data = door.data
    end = int(np.flatnonzero(data["visit"] == 3)[0])
    like = door(data.drop(index=[end - 1, end]))
    fit = same(door, changed(data, "age", [end - 1], np.nan), like, missing="drop")
    assert fit.diagnostics["rows_dropped"] == 2


@kind()
def infinite_values_and_no_rows(door):
    name = door.number or door.binary
    refused(door, changed(door.data, name, [4], np.inf), repr(name), "inf")
    refused(door, door.data.iloc[:0], "no rows")


@kind("duration")
def negative_times_and_dates(door):
    data = door.data
    refused(door, changed(data, "time", [0, 1], -1.0), "'time'", "negative")
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["time"].round(), "D")
    for form in (dates, dates.dt.strftime("%Y-%m-%d")):
        refused(door, data.assign(time=form), "'time'", "date")


@kind("counts")
def counts_are_repeated_rows(door):
    data = door.data
    data["n"] = 1 + (data["id"] % 50 == 0)
    refused(door, changed(data, "n", [1], -1), "'n'", "negative", counts="n")
    if not door.subject:
        same(door, data, door(data.loc[data.index.repeat(data["n"])]), counts="n")


@kind("arms")
def one_arm_only(door):
    refused(door, door.data.query("arm == 1"), "'arm'")


@kind("history")
def broken_histories(door):
    data = door.data.assign(id=lambda rows: rows["id"].map("P{}".format))
    end = int(np.flatnonzero(data["visit"] == 3)[0])
    subject = repr(data["id"][end])
    refused(door, pd.concat([data, data.iloc[[end - 1]]]), "repeats", subject)
    refused(door, data.drop(index=end - 1), "skips", subject)
    refused(door, changed(data, "y", [end - 1], 1), "after", subject)
    if "weights" in door.traits:  # the principal strata's factor may change
        refused(door, changed(data, "arm", [end], 1 - data["arm"][end]), "changes", subject)


@kind("label")
def unused_categories(door):
    data = door.data
    data["site"] = pd.Categorical(data["site"], ["abroad", "east", "north", "west"])
    assert same(door, data).diagnostics["unused_levels"] == {"site": ["abroad"]}


@kind("formula")
def constant_and_aliased_columns(door):
    data = door.data.assign(one=1.0, months=lambda rows: 12 * rows["age"])
    _, said = with_warnings(same, door, data, covariates="age + site + one + months")
    assert "'one'" in said
    assert "'months'" in said


@kind("formula")
def covariates_of_very_different_size(door):
    data = door.data
    for scale in (1e9, 1e-7):
        fit = door(data.assign(age=data["age"] * scale))
        ratio = (fit.summary() / door.fit.summary()).dropna()
        rescaled = ratio.index.str.contains(r"age$|beta\[1\]")
        assert_allclose(ratio[~rescaled], 1, rtol=1e-6)
        assert_allclose(ratio[rescaled], 1 / scale, rtol=1e-6)


@kind("formula")
def separation(door):
    data = door.data
    # One rare group, in which no modelled column varies.
    rare = (data[["arm", "use"]] == 1).all(axis=1) & (data["y"] == 0) & (data["id"] % 7 == 0)
    try:
        _, said = with_warnings(door, data.assign(rare=rare), covariates="age + rare")
    except jc.EstimationError as error:
        said = str(error)
    assert "separation" in said
    assert "own" in door.traits or "rare" in said


@kind("counts")
@kind("history", "weights")
def a_replicate_that_loses_a_group(door):
    fit, units = door.fit, door.data.groupby("id").first()
    kept = units["arm"] == 1 if "arms" in door.traits else units["site"] != "north"
    everyone = np.arange(len(units))
    picks = [everyone, np.resize(everyone[kept], len(units)), everyone[::-1]]
    boot, said = with_warnings(fit.bootstrap, indices=picks, chunk_size=4)
    assert boot.failed == 1
    assert "1 of 3 replicates failed" in said
    assert boot.draws.iloc[1].isna().all()
    assert_allclose(boot.draws.iloc[[0, 2]], [fit.estimates] * 2, rtol=1e-6, atol=1e-9)


@kind("events")
def no_events_in_a_group(door):
    data = door.data
    if "arm" in data:
        column = "event" if "risks" in door.traits else "y"
        data.loc[(data["arm"] == 1) | (data["site"] == "east"), column] *= data[column] != 1
    else:
        data = changed(data, "event", [0], 0)
    table = with_warnings(door, data)[0].summary()
    nothing = table[table["estimate"] == 0].filter(regex="risk|ratio", axis=0)
    assert len(nothing) or "arm" not in data  # a cohort gets a continuity correction
    assert nothing["conf_high"].between(0, np.inf, inclusive="neither").any() or not len(nothing)
    assert not (table["conf_low"] >= table["conf_high"]).any()


@kind("risks")
def ties_time_zero_and_times_beyond(door):
    data = door.data
    # The times are multiples of 250.5, all tied, so a risk stays put until the next.
    same(door, data, at=(1503 + 250, 2004))
    same(door, data.assign(time=data["time"] - 250.5), at=(1503 - 250.5, 2100 - 250.5))
    fit, said = with_warnings(door, data, at=(1503, 9000))
    late = fit.estimates.index.str.contains("9000")
    assert fit.estimates[late].isna().all()
    assert fit.estimates[~late].notna().all()
    assert "9000" in said


@kind("weights")
def extreme_weights(door):
    data, rng = door.data, np.random.default_rng(0)
    name = "arm" if door.name in ("iv_rate_ratio", "treatment_effect") else "use"
    data[name] = (rng.random(len(data)) < expit((data["age"] - 40) / 2.5)) * 1
    data.loc[data["age"].nsmallest(12).index[-1], name] = 1
    fit, said = with_warnings(door, data)
    cut = with_warnings(door, data, truncate=10)[0].diagnostics
    assert "extreme" in said
    assert fit.estimates.notna().all()
    assert cut["truncated"] == (cut["weights"]["raw"] > 10).sum() > 0
    assert cut["weights"]["truncated"].max() == 10
    assert cut["effective_sample_size"] > fit.diagnostics["effective_sample_size"]
    assert len(cut["balance"])


@kind("formula")
def an_id_used_as_a_factor(door):
    data = door.make(3000)
    refused(door, data.assign(name=data["id"].map("P{}".format)), "1,000", covariates="age + name")


@kind()
def names_and_values_stay_text(door):
    hostile = "<b>$x^$</b>"
    names = {name: f"{hostile}{name}" for name in door.data}
    data = door.data.replace({"north": f"n{hostile}"}).rename(columns=names)
    fit = same(door, data, renamed=names)
    assert "<b>$" not in fit._repr_html_()
    fit.plot().figure.canvas.draw()  # the dollars would be a syntax error as mathematics


def _untidy(door):
    """As a spreadsheet has it: words for 0 and 1, thousands marked, notes, an empty last row."""
    data = door.data.assign(notes="").astype(object)
    if door.binary:
        data[door.binary] = [
            ("No", " yes", "NO ", "Yes")[x + 2 * (i % 2)] for i, x in enumerate(data[door.binary])
        ]
    if door.number:
        data.loc[::2, door.number] = data[door.number][::2].map("{:,.2f}".format)
    return data.reindex(range(len(data) + 1))


@kind()
def csv_excel_and_stata_files(door):
    same(door, pd.read_csv(io.StringIO(_untidy(door).to_csv(index=False))))
    european = door.data.to_csv(index=False, sep=";", decimal=",", float_format="%.2f")
    same(door, pd.read_csv(io.StringIO(european), sep=";"))

    _untidy(door).to_excel(sheet := io.BytesIO(), index=False)
    same(door, pd.read_excel(sheet))

    labels = {door.binary: {0: "placebo", 1: "active"}} if door.binary else None
    door.data.to_stata(stata := io.BytesIO(), write_index=False, value_labels=labels)
    same(door, pd.read_stata(io.BytesIO(stata.getvalue())))


@pytest.mark.parametrize(("check", "door"), sorted(KINDS, key=lambda case: case.id))
def test_input(check, door):
    assert door.fit.estimates.notna().all()
    check(door)
