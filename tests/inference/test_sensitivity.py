import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import support

GRID = np.linspace(-1, 1, 5)


def test_a_curve_has_exact_values_errors_and_slopes_without_compiling(fit):
    value, error = fit.summary().loc["moved"][:2]
    with support.compilations() as seen:
        table = fit.sensitivity(shift=GRID).table.query("term == 'moved'")
    assert seen == []
    assert list(table) == [
        "shift",
        "term",
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "slope",
    ]
    assert_allclose(
        table[["estimate", "std_error", "slope"]], np.outer(np.exp(GRID), [value, error, value])
    )


def test_a_surface_has_a_slope_in_each_parameter(fit):
    surface = fit.sensitivity(shift=GRID, bend=[0, 1, 2])
    table = surface.table.query("term == 'moved'")
    assert len(table) == 15
    assert_allclose(table["slope_bend"], 1 - 2 * table["bend"])
    assert_allclose(table["slope_shift"], fit.estimates["mean"] * np.exp(table["shift"]))
    assert surface.plot("moved").get_ylabel() == "bend"


def test_bands_come_from_the_same_resamples_at_every_point(fit):
    curve = fit.sensitivity(shift=GRID).bootstrap(1000, seed=2)
    table, draws = curve.table.query("term == 'moved'"), fit.bootstrap(1000, seed=2).draws["moved"]
    assert_allclose(table["conf_low"], draws.quantile(0.025) * np.exp(GRID))
    # Each replicate's curve is a multiple of one shape, so the band has a closed form.
    reach = (draws - fit.estimates["moved"]).abs().quantile(0.95)
    assert_allclose(table["band_high"] - table["estimate"], reach * np.exp(GRID))
    assert len(curve.plot("moved").collections) == 2


def test_tipping_points(fit):
    value, error = fit.summary().loc["moved"][:2]
    low = value - stats.norm.ppf(0.975) * error
    assert_allclose(fit.tipping_point("moved", "shift", null=1), -np.log(value))
    assert_allclose(fit.tipping_point("moved", "shift", null=1, of="conf_low"), -np.log(low))
    assert fit.tipping_point("moved", "shift", within=(-3, 3)) is None
    # There are two crossings, with the same sign at both ends; this is the nearer.
    assert_allclose(fit.tipping_point("moved", "bend"), 0.5 - np.sqrt(value + 0.25))


def test_the_worst_case_finds_corners_and_inner_extremes(fit):
    value, extremes = fit.estimates["mean"], fit.worst_case("moved", shift=(-1, 1), bend=(-2, 2.2))
    expected = [[-1, -2, value / np.e - 6], [1, 0.5, value * np.e + 0.25]]
    assert_allclose(
        extremes.loc[["minimum", "maximum"], ["shift", "bend", "estimate"]], expected, atol=1e-6
    )


def test_a_misspelt_parameter_gets_the_nearest_name(fit):
    with pytest.raises(ValueError, match="Did you mean 'shift'"):
        fit.sensitivity(shfit=GRID)


def test_two_crossings_between_neighbours_of_the_scan(fit):
    null = fit.estimates["mean"] + 0.25 - 0.01**2
    assert_allclose(fit.tipping_point("moved", "bend", within=(-9, 12), null=null), 0.49)


def test_the_default_range_reaches_past_the_fits_own_value(sample, estimate):
    null = sample["y"].mean() + 0.25 - 44.5**2
    assert_allclose(estimate(sample, bend=50.0).tipping_point("moved", "bend", null=null), 45)
