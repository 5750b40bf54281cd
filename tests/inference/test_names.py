import pickle

import jax
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.labels import label, labels


def incidence(groups, at):
    data = {"g": groups * 10, "t": np.arange(1, 21) * 2e5, "e": np.ones(20, int)}
    return jc.cumulative_incidence(data, time="t", event="e", by="g", at=at)


def test_whole_numbers_are_whole_and_short_ones_have_six_digits():
    long = [4400001, 4400001.0, np.float32(4400001), 2**63 + 1, -1e7]
    assert list(map(label, long)) == [*["4400001"] * 3, "9223372036854775809", "-10000000"]
    for value in (True, np.True_, 999999.0, -0.0, 1 / 3, 0.1 + 0.2, np.float32(0.1), 1e-7, np.inf):
        assert label(value) == f"{value:g}"
    assert labels([1 / 3, 1000.001, 1000.002]) == ["0.333333", "1000.001", "1000.002"]


def test_values_that_agree_in_six_digits_keep_their_own_terms():
    fit = incidence([1000.001, 1000.002], 500000)
    assert fit.estimates.to_dict() == pytest.approx(
        {"risk[1000.001,1,500000]": 0.1, "risk[1000.002,1,500000]": 0.1}
    )
    fit = incidence([4400001, 4400002], 1e6)
    assert list(fit.estimates.index) == ["risk[4400001,1,1000000]", "risk[4400002,1,1000000]"]
    assert "risk[4.4e+06,1,1e+06]" not in fit.estimates


def test_a_six_digit_form_finds_its_term():
    fit, short = incidence([1, 2], 1e6), "risk[1,1,1e+06]"
    assert short in fit.estimates
    found = [fit.estimates[short], fit.summary().loc[[short], "estimate"].item()]
    found.append(jax.tree.map(float, fit.estimator(np.ones(20))[0])[short])
    found.append(fit.transform(lambda e: {"same": e[short]}).estimates.item())
    assert found == pytest.approx([0.3] * 4)
    assert fit.vcov().loc[short, short] == pytest.approx(0.021)
    assert fit.influence()[short].shape == (20,)
    assert b"jaxcausal" not in pickle.dumps(fit.summary())
