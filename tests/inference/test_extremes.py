"""Worst cases over eight parameters, for functions whose extremes are known."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcausal as jc
from jaxcausal.inference.analysis import Analysis
from jaxcausal.inference.sensitivity import surface
from tests import support

NAMES = list("abcdefgh")
BOX = dict.fromkeys(NAMES, (-1, 1))
SLOPES = np.array([3, -2, 1, -0.5, 0.2, -0.1, 0.01, -0.001])
CENTRE = np.linspace(-0.7, 0.6, 8)
Y = np.random.default_rng(0).gamma(2, size=50)
MEAN, ERROR, Z = Y.mean(), Y.std() / np.sqrt(50), stats.norm.ppf(0.975)


def wells(x):
    """From the centre it falls to a local minimum at 0.3. The one near -0.8 is lower."""
    return -jnp.exp(-(((x - 0.3) / 0.4) ** 2)) - 1.5 * jnp.exp(-(((x + 0.8) / 0.25) ** 2))


def terms(s, **assumed):
    x, mean = jnp.stack([assumed[name] for name in NAMES]), s.mean(s["y"])
    away = x - CENTRE
    return {
        "plane": mean + SLOPES @ x,
        "bowl": mean + away @ away + away.sum() ** 2,
        "wells": mean + wells(x).sum(),
        "levelling": mean + SLOPES @ jnp.tanh(x),
        "cut": mean + SLOPES @ x + jnp.where((x[0] > 0.4) | (x[1] < -0.3), jnp.nan, 0.0),
        "slanted": mean + SLOPES @ x + jnp.where(x[0] + 2 * x[2] > 0.5, jnp.nan, 0.0),
        # The estimate does not move at all, and its error is least at the centre.
        "noisy": (mean - MEAN) * (1 + away @ away) + 5,
        "steady": mean,
    }


@pytest.fixture(scope="module")
def fit():
    data, assumptions = pd.DataFrame({"y": Y}), dict.fromkeys(NAMES, 0.0)
    return jc.estimate(data, terms, assumptions=assumptions)


@pytest.fixture(params=["every term", "one term"])
def either_program(request, monkeypatch):
    monkeypatch.setattr(surface, "_COMPILE_ABOVE", 0 if request.param == "one term" else np.inf)


def test_a_plane_has_its_extremes_at_corners_and_needs_few_fits(fit, monkeypatch):
    seen, evaluate = [], Analysis.evaluate
    monkeypatch.setattr(Analysis, "evaluate", lambda *a, **k: seen.append(1) or evaluate(*a, **k))
    found = fit.worst_case("plane", **BOX)
    assert_allclose(found[NAMES], np.outer([-1, 1], np.sign(SLOPES)))
    assert_allclose(found["estimate"], MEAN + np.abs(SLOPES).sum() * np.array([-1, 1]))
    assert list(found) == [*NAMES, "estimate", "std_error", "conf_low", "conf_high"]
    assert len(seen) < 160
    with support.compilations() as compiled:
        assert fit.worst_case("plane", **BOX).equals(found)
    assert compiled == []


def test_an_extreme_inside_the_box(fit, either_program):
    found = fit.worst_case("bowl", **BOX)
    assert_allclose(found.loc["minimum", NAMES], CENTRE, atol=1e-5)
    corners = np.array(np.meshgrid(*[[-1, 1]] * 8)).reshape(8, -1).T - CENTRE
    highest = ((corners**2).sum(axis=1) + corners.sum(axis=1) ** 2).max()
    assert_allclose(found["estimate"], [MEAN, MEAN + highest])


def test_local_extremes_are_passed_over(fit):
    def plain(x):
        return -np.exp(-(((x - 0.3) / 0.4) ** 2)) - 1.5 * np.exp(-(((x + 0.8) / 0.25) ** 2))

    lowest = optimize.minimize_scalar(plain, bounds=(-1, -0.6), options={"xatol": 1e-10})
    found = fit.worst_case("wells", **BOX)
    assert_allclose(found.loc["minimum", NAMES], lowest.x, atol=1e-5)
    assert plain(1.0) > plain(np.linspace(-1, 0.9, 1000)).max()
    assert_allclose(found["estimate"], MEAN + 8 * np.array([lowest.fun, plain(1.0)]))


@pytest.mark.parametrize(("of", "side"), [("conf_low", -1), ("conf_high", 1)])
def test_a_limit_follows_its_standard_error(fit, either_program, of, side):
    found = fit.worst_case("noisy", of=of, **BOX).iloc[::side]
    assert_allclose(found[NAMES], [CENTRE, -np.sign(CENTRE)], atol=1e-4)
    widest = 1 + ((1 + np.abs(CENTRE)) ** 2).sum()
    assert_allclose(found[of], 5 + side * Z * ERROR * np.array([1, widest]))


def test_infinite_ends_and_held_parameters(fit):
    box = dict.fromkeys(NAMES, (-np.inf, np.inf)) | {"a": (0, np.inf), "b": 0.5}
    found = fit.worst_case("levelling", **box)
    rest, held = np.abs(SLOPES[2:]).sum(), MEAN - 2 * np.tanh(0.5)
    assert_allclose(found["estimate"], [held - rest, held + 3 + rest])
    assert list(found["b"]) == [0.5, 0.5]


@pytest.mark.parametrize(
    ("term", "lost"),
    [("cut", 3 * 0.6 + 2 * 0.7), ("slanted", 1.25)],  # from the corner's height
)
def test_an_extreme_where_the_values_end(fit, term, lost):
    with pytest.warns(jc.EstimationWarning, match="part of the box.*where the values end"):
        found = fit.worst_case(term, **BOX)
    reach = np.abs(SLOPES).sum()
    assert_allclose(found["estimate"], [MEAN - reach, MEAN + reach - lost], atol=1e-4)


def test_a_box_with_no_values(fit):
    with pytest.raises(jc.EstimationError, match="anywhere in the box"):
        fit.worst_case("cut", **BOX | {"a": (0.5, 1)})


def test_a_flat_curve_is_no_sign_of_robustness(fit):
    with pytest.warns(jc.EstimationWarning, match="does not depend on a between -10 and 10"):
        assert fit.tipping_point("steady", "a") is None
    assert fit.tipping_point("plane", "h") is None  # it moves, though little: no warning
