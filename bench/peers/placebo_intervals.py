"""Candidate intervals for the trial's own placebo rate from few cohorts, in NumPy.

All start from the likelihood's maximum. Given the markers, the outcomes then follow a weighted
regression with one unknown variance, which each candidate treats in its own way. Data sets are
the first axis, a grid of residual variances the second, and cohorts the last.
"""

import numpy as np
from scipy import special, stats

GRID = np.linspace(0, 7, 71)
REPLICATES = 199


class Regression:
    """The cohorts' residuals about the fitted line, on their markers less the trial's."""

    def __init__(self, studies, moments, marker, variance):
        u, v, var_u, var_v = studies
        mean_u, mean_v, sd_u, sd_v, rho, cov = moments.T[:, :, None]
        residual = sd_u**2 * (1 - rho**2)
        places, place = (v - mean_v) / (sd_v**2 + var_v), (marker - mean_v) / (sd_v**2 + variance)
        self.prediction = (mean_u + cov * place)[:, 0]
        self.x, self.y, self.df = places - place, u - mean_u - cov * places, u.shape[1] - 2
        self.noise = var_u + sd_u**2 - residual - cov**2 / (sd_v**2 + var_v)
        self.known = sd_u**2 - residual - cov**2 / (sd_v**2 + variance)
        self.typical = stats.hmean(self.noise, axis=1)[:, None]
        self.residuals = self.typical * np.sinh(GRID) ** 2
        self.weights = 1 / (self.residuals[..., None] + self.noise[:, None])
        self.s0, self.s1, self.s2 = self.sums(self.weights)
        self.determinant = self.s0 * self.s2 - self.s1**2
        self.variances = self.residuals + self.known + self.s2 / self.determinant
        self.loglik, self.shift = (part[..., 0] for part in self.restricted(self.y[..., None]))
        self.best = np.arange(len(u)), self.loglik.argmax(axis=1)

    def sums(self, weights):
        return [(weights * self.x[:, None] ** power).sum(axis=2) for power in range(3)]

    def restricted(self, y):
        """The restricted log-likelihood and the intercept, for outcomes along a further axis."""
        r0, r1, squares = (self.weights @ z for z in (y, self.x[..., None] * y, y * y))
        s0, s1, s2, det = (z[..., None] for z in (self.s0, self.s1, self.s2, self.determinant))
        shift, tilt = (s2 * r0 - s1 * r1) / det, (s0 * r1 - s1 * r0) / det
        logs = np.log(self.weights).sum(axis=2, keepdims=True) - np.log(det)
        return (logs - squares + shift * r0 + tilt * r1) / 2, shift

    # Each candidate gives its centre, less the likelihood's prediction, and its half-width.

    def reml(self):
        return self.shift[self.best], stats.t.ppf(0.975, self.df) * self.variances[self.best] ** 0.5

    def kenward_roger(self):
        """The adjusted variance, with Satterthwaite's degrees of freedom (at least 1)."""
        w = self.weights[self.best]
        design = np.stack([np.ones_like(self.x), self.x], axis=2)
        one, two, three = (np.einsum("nm,nmi,nmj->nij", w**k, design, design) for k in (1, 2, 3))
        phi = np.linalg.inv(one)
        traces = np.einsum("nii->n", phi @ two @ phi @ two - 2 * phi @ three)
        uncertainty = 2 / ((w * w).sum(axis=1) + traces)
        extra = 2 * uncertainty * (phi @ (three - two @ phi @ two) @ phi)[:, 0, 0]
        variance, slope = self.variances[self.best] + extra, 1 + (phi @ two @ phi)[:, 0, 0]
        df = np.maximum(2 * variance**2 / (slope**2 * uncertainty), 1)
        return self.shift[self.best], stats.t.ppf(0.975, df) * variance**0.5

    def bootstrap(self):
        """REML, with the quantile of its studentised error from a parametric bootstrap."""
        rng, residual = np.random.default_rng(0), self.residuals[self.best][:, None]
        normals = rng.normal(size=(*self.x.shape, REPLICATES))
        loglik, shift = self.restricted(np.sqrt(self.noise + residual)[..., None] * normals)
        best = loglik.argmax(axis=1)
        errors = np.take_along_axis(shift, best[:, None], axis=1)[:, 0]
        errors -= np.sqrt(residual + self.known) * rng.normal(size=errors.shape)
        errors /= np.take_along_axis(self.variances, best, axis=1) ** 0.5
        quantile = np.quantile(np.abs(errors), 0.95, axis=1, method="weibull")
        return self.shift[self.best], quantile * self.variances[self.best] ** 0.5

    def posterior(self, density):
        """The predictive interval about the likelihood's estimate, under a prior on the SD."""
        shares = np.exp(self.loglik - self.loglik.max(axis=1, keepdims=True))
        shares *= density * np.cosh(GRID) * np.where(GRID > 0, 1, 0.5)
        shares /= shares.sum(axis=1, keepdims=True)
        sds = np.sqrt(self.variances + self.shift**2)
        half = 1.96 / (shares / sds).sum(axis=1)
        for _ in range(10):
            z = half[:, None] / sds
            tail = (shares * special.ndtr(-z)).sum(axis=1)
            half += (tail - 0.025) / (shares * np.exp(-z * z / 2) / sds).sum(axis=1) * 2.5066
        return 0.0, half

    def flat_prior(self):
        return self.posterior(1.0)

    def jeffreys_prior(self):
        return self.posterior(np.sqrt(self.residuals * (self.weights**2).sum(axis=2)))

    def weak_prior(self):
        floor = self.typical * self.df / (self.df + 8)
        return self.posterior(np.sqrt(self.residuals) / (self.residuals + floor))


def plug_in(moments, covariance, marker, variance, cohorts):
    """The delta method for the line, plus the maximum-likelihood residual variance."""
    _, mean_v, sd_u, sd_v, rho, cov = moments.T
    total = sd_v**2 + variance[:, 0]
    place, slope, zero = (marker[:, 0] - mean_v) / total, cov / total, 0 * cov
    slopes = np.stack([zero + 1, -slope, zero, -2 * sd_v * slope * place, zero, place], axis=1)
    line = np.einsum("ni,nij,nj->n", slopes, covariance, slopes) + slope**2 * variance[:, 0]
    return 0.0, stats.t.ppf(0.975, cohorts - 2) * np.sqrt(line + sd_u**2 * (1 - rho**2))
