import numpy as np
from numpy.testing import assert_allclose
from scipy.special import expit

from jaxcausal.methods.principal.sketching import interpolating_rows, similar_rows

POINTS = np.random.default_rng(0).normal(size=(2000, 2))


def test_groups_are_tight_and_keep_a_rare_value_apart():
    rare = np.arange(2000) < 10
    points = np.column_stack([POINTS, rare / rare.std()])
    labels = similar_rows(points, 100)
    assert set(labels) == set(range(100))
    assert not set(labels[rare]) & set(labels[~rare])
    centres = np.stack([points[labels == group].mean(axis=0) for group in range(100)])
    assert np.mean((points - centres[labels]) ** 2) < 0.03


def test_identical_rows_are_never_split():
    labels = similar_rows(np.tile(POINTS[:3], (50, 1)), 10).reshape(50, 3)
    assert (labels == labels[0]).all()
    assert len(set(labels[0])) == 3


def test_a_few_rows_interpolate_a_smooth_function():
    chosen, matrix, error = interpolating_rows(POINTS, 64)
    values = expit(POINTS @ [0.5, -0.3])
    assert len(chosen) <= 64
    assert error < 1e-12
    assert_allclose(matrix @ values[chosen], values, atol=1e-3)
    assert_allclose(matrix.sum(axis=1), 1)
