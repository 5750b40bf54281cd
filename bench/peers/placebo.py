"""The counterfactual placebo in plain NumPy and SciPy, from the paper's formulas."""

import numpy as np
from scipy import optimize, special, stats


def on_link(events, time, link="logit"):
    """A rate on the link's scale, and its binomial variance."""
    events = np.where(np.asarray(events) == 0, 0.5, events)
    rate = events / np.asarray(time)
    if link == "logit":
        return special.logit(rate), 1 / (np.asarray(time) * rate * (1 - rate))
    return np.log(rate), (1 - rate) / events


def studies(cohorts, link="logit", within_correlation=0.0):
    """The estimates (u, v), their variances and their covariance, each by cohort."""
    u, var_u = on_link(cohorts["outcome_events"], cohorts["outcome_time"], link)
    v, var_v = on_link(cohorts["marker_events"], cohorts["marker_time"], link)
    return u, v, var_u, var_v, within_correlation * np.sqrt(var_u * var_v)


def loss(parameters, u, v, var_u, var_v, cov):
    """Minus the log-likelihood (10) and its gradient, in the means, SDs and correlation."""
    mean_u, mean_v, sd_u, sd_v, rho = parameters
    a, b, c = sd_u**2 + var_u, sd_v**2 + var_v, rho * sd_u * sd_v + cov
    determinant = a * b - c * c
    du, dv = u - mean_u, v - mean_v
    y, z = (b * du - c * dv) / determinant, (a * dv - c * du) / determinant
    value = len(u) * np.log(2 * np.pi) + (np.log(determinant) + y * du + z * dv).sum() / 2
    by_a, by_b = (b / determinant - y * y).sum(), (a / determinant - z * z).sum()
    by_c = -(c / determinant + y * z).sum()
    spreads = [by_a * sd_u + by_c * rho * sd_v, by_b * sd_v + by_c * rho * sd_u, by_c * sd_u * sd_v]
    return value, np.array([-y.sum(), -z.sum(), *spreads])


def maximum(data, correlation=None, start=None):
    """The parameters and the log-likelihood, by L-BFGS-B with the exact gradient."""
    u, v = data[:2]
    if start is None:
        start = [u.mean(), v.mean(), u.std(), v.std(), np.corrcoef(u, v)[0, 1]]
    bounds = [(None, None)] * 2 + [(0, None)] * 2
    bounds += [(-1, 1) if correlation is None else (correlation, correlation)]
    options = {"ftol": 1e-14, "gtol": 1e-7}
    found = optimize.minimize(
        loss, start, data, method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    return found.x, -found.fun


def best_maximum(data, correlation=None):
    """The highest of the maxima reached from a grid of starts."""
    u, v = data[:2]
    starts = [
        [u.mean(), v.mean(), share * u.std(), share * v.std(), rho]
        for share in (0.1, 0.5, 1)
        for rho in ((-0.99, 0, 0.99) if correlation is None else (correlation,))
    ]
    return max((maximum(data, correlation, start) for start in starts), key=lambda fit: fit[1])


def likelihood_prediction(data, marker, variance):
    """The paper's (7) with its delta-method variance, and the residual variance about the line."""

    def predict(x):
        mean_u, mean_v, sd_u, sd_v, rho, marker = x
        return mean_u + rho * sd_u * sd_v / (sd_v**2 + variance) * (marker - mean_v)

    def differences(function, x):
        steps = 1e-6 * np.eye(len(x))
        return np.array([(function(x + h) - function(x - h)) / 2e-6 for h in steps])

    parameters = best_maximum(data)[0]
    covariance = np.linalg.inv(differences(lambda x: loss(x, *data)[1], parameters))
    slopes = differences(predict, np.append(parameters, marker))
    total = slopes[:5] @ covariance @ slopes[:5] + slopes[5] ** 2 * variance
    return predict([*parameters, marker]), total, parameters[2] ** 2 * (1 - parameters[4] ** 2)


def working_prediction(data, marker, variance):
    """The same three for the working regression (8)."""
    u, v = data[:2]
    design, x = np.column_stack([np.ones(len(v)), v]), np.array([1, marker])
    coefficients, squares = np.linalg.lstsq(design, u)[:2]
    residual = squares[0] / (len(v) - 2)
    covariance = residual * np.linalg.inv(design.T @ design)
    total = x @ covariance @ x + (coefficients[1] ** 2 + covariance[1, 1]) * variance
    return x @ coefficients, total, residual


def analyse(cohorts, trial, method="likelihood", link="logit", target="line", within=0.0):
    """Estimates and 95% limits: a row for the placebo rate, then one for each arm's efficacy."""
    marker = on_link(trial["marker_events"].sum(), trial["marker_time"].sum(), link)
    prediction = likelihood_prediction if method == "likelihood" else working_prediction
    data, marker = studies(cohorts, link, within), tuple(map(float, marker))
    value, variance, residual = prediction(data, *marker)
    variance += residual * (target == "trial")
    multiples = stats.t.ppf(0.975, len(cohorts) - 2) * np.array([0, -1, 1])
    if (method, target) == ("likelihood", "trial"):
        half = trial_half_width(data, best_maximum(data)[0], *marker)
        variance = max(variance, (half / multiples[2]) ** 2)
    placebo = (special.expit if link == "logit" else np.exp)(value + multiples * np.sqrt(variance))
    if target == "trial":
        arms = zip(trial["outcome_events"], trial["outcome_time"], strict=True)
        return np.vstack([placebo, *(mover(*arm, placebo) for arm in arms)])
    variance *= (1 - placebo[0]) ** 2 if link == "logit" else 1
    rates, variances = on_link(trial["outcome_events"], trial["outcome_time"], "log")
    ratios = [
        np.exp(rate - multiples * np.sqrt(variance + own)) / placebo[0]
        for rate, own in zip(rates, variances, strict=True)
    ]
    return np.vstack([placebo, 1 - np.array(ratios)])


def working_bootstrap(cohorts, trial, replicates, rng):
    """Replicates of the placebo rate and the efficacies, redrawing the trial's counts too."""
    u, v = studies(cohorts)[:2]
    events = np.append(trial["outcome_events"], trial["marker_events"].sum())
    time = np.append(trial["outcome_time"], trial["marker_time"].sum())
    picks = rng.integers(len(u), size=(replicates, len(u)))
    u, v = u[picks], v[picks]
    centred = v - v.mean(axis=1, keepdims=True)
    slope = (centred * u).sum(axis=1) / (centred**2).sum(axis=1)
    rates = rng.binomial(time.astype(int), events / time, (replicates, len(time))) / time
    placebo = special.expit(u.mean(axis=1) + slope * (special.logit(rates[:, -1]) - v.mean(axis=1)))
    return np.column_stack([placebo, 1 - rates[:, :-1] / placebo[:, None]])


def trial_half_width(data, parameters, marker, variance):
    """Half the 95% posterior predictive interval on the link's scale, under the weak prior."""
    u, v, var_u, var_v, within = data
    mean_u, mean_v, sd_u, sd_v, rho = parameters
    cov, explained = rho * sd_u * sd_v, (rho * sd_u) ** 2
    design = np.column_stack([np.ones(len(v)), (v - mean_v) / (sd_v**2 + var_v)])
    x = np.array([1, (marker - mean_v) / (sd_v**2 + variance)])
    y = u - within * design[:, 1]
    noise = var_u + explained - (cov + within) ** 2 / (sd_v**2 + var_v)
    floor = stats.hmean(noise) * (len(u) - 2) / (len(u) + 6)
    logs, variances = [], []
    for residual in floor * np.expm1(np.arange(0.01, 25, 0.02)):
        weights = 1 / (noise + residual)
        covariance = np.linalg.inv(design.T * weights @ design)
        line = covariance @ (design.T * weights) @ y
        squares = weights @ (y - design @ line) ** 2
        logs.append((np.log(weights).sum() + np.log(np.linalg.det(covariance)) - squares) / 2)
        own = residual + explained - cov**2 / (sd_v**2 + variance)
        variances.append(own + x @ covariance @ x + (x @ (line - [mean_u, cov])) ** 2)
    shares, sds = special.softmax(logs), np.sqrt(variances)
    return optimize.brentq(lambda half: shares @ special.ndtr(-half / sds) - 0.025, 0, 100)


def mover(events, time, placebo):
    """Efficacy with its limits, from Wilson's interval and the placebo rate with its limits."""
    rate, (centre, least, most) = events / time, placebo
    low, high = stats.binomtest(int(events), int(time)).proportion_ci(method="wilson")
    upper = optimize.brentq(
        lambda r: r * centre - rate - np.hypot(high - rate, r * (centre - least)), 0, 1e4
    )
    lower = optimize.brentq(
        lambda r: rate - r * centre - np.hypot(rate - low, r * (most - centre)), 0, 1e4
    )
    return 1 - np.array([rate / centre, upper, lower])


def counts_loglik(parameters, cohorts, link="logit", sampling="binomial"):
    """The exact log-likelihood, by the trapezoid rule on a fixed grid. Empty counts drop out."""
    mean_u, mean_v, sd_u, sd_v, rho = parameters
    z = np.linspace(-7, 7, 351)
    mass = stats.norm.pdf(z) * (z[1] - z[0])
    values = {"outcome": mean_u + sd_u * (rho * z + np.sqrt(1 - rho**2) * z[::2, None])}
    values["marker"] = mean_v + sd_v * z
    total = 0.0
    for cohort in cohorts.to_dict("records"):
        integrand = 2 * mass[::2, None] * mass
        for side, value in values.items():
            events, time = cohort[f"{side}_events"], cohort[f"{side}_time"]
            rate = special.expit(value) if link == "logit" else np.exp(value)
            if np.isnan(events):
                continue
            if sampling == "poisson":
                integrand = integrand * stats.poisson.pmf(events, time * rate)
            else:
                integrand = integrand * np.exp(stats.binom.logpmf(events, time, rate.clip(max=1)))
        total += np.log(integrand.sum())
    return total
