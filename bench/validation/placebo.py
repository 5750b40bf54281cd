"""Tables 1 and 2 and Figure 2 of Zhu et al., both targets, small sites and the solver.

The paper states its true parameters and calls them the MLE for its eight cohorts, but they are
the cohorts' sample moments. The marker rates that head its tables follow from the actual MLE, so
its results are redone under both.
"""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

import jaxcausal as jc

from ..speed.placebo import fit_all, scipy_logliks, simulated_studies
from ..tables import show

TRUTHS = {
    "the stated parameters": jc.PlaceboDesign(),
    "the actual MLE": jc.PlaceboDesign(
        mean_outcome=-3.13838,
        mean_marker=-2.08110,
        sd_outcome=0.76250,
        sd_marker=1.03198,
        correlation=0.97055,
    ),
}
MARKER_RATES = (7.2, 12.3, 17.6, 4.8, 13.5, 26.2)  # in percent, as the paper prints them
PAPERS_INTERVAL = {"likelihood": "symmetric", "working": "bootstrap"}
MEASURES = {"coverage": 0.05, "bias": 0.005, "low": 0.005, "high": 0.005}  # with their rounding
BEYOND = 3  # standard errors of the difference between two simulations

# The paper's figures in percent: a line for each of MEASURES, a column for each of `cells`, and
# nan where our copy is illegible. Table 1 is by method, cohorts and follow-up.
TABLE_1 = {
    ("working", 10, 2000): """96.0 96.0 96.6 96.3 95.2 95.2 / -.09 -.45 -.53 3.62 2.11 4.84
        / 2.35 3.64 4.80 1.60 2.79 3.16 / 3.80 5.51 7.43 6.26 7.63 12.71""",
    ("working", 10, 4000): """96.2 96.9 97.9 96.3 95.8 nan / .01 -.35 -.45 5.37 2.16 nan
        / 2.41 3.70 4.85 1.62 2.80 3.14 / 3.74 5.45 7.36 6.33 7.59 12.61""",
    ("working", 20, 2000): """94.6 96.1 96.3 95.4 93.4 94.6 / -.61 -.71 -.68 .50 .38 1.96
        / 2.49 3.85 5.12 1.95 3.27 3.93 / 3.57 5.20 6.94 4.65 6.22 9.49""",
    ("working", 20, 4000): """93.3 95.8 98.2 94.6 95.3 96.4 / .04 -.28 -.42 1.75 .40 1.23
        / 2.57 3.92 5.19 1.99 3.27 3.90 / 3.50 5.13 6.88 4.68 6.21 9.42""",
    ("likelihood", 20, 2000): """95.5 95.5 95.1 94.5 94.3 94.5 / .43 .18 .01 1.97 1.13 2.36
        / 2.57 3.96 5.30 2.05 3.38 4.08 / 3.53 5.13 6.79 4.57 6.12 9.21""",
    ("likelihood", 20, 4000): """95.9 95.0 94.7 93.8 nan 94.0 / .47 .20 .20 2.41 nan 1.83
        / 2.64 4.04 5.39 2.07 3.38 4.07 / 3.44 5.03 6.70 4.56 6.09 9.14""",
    ("likelihood", 50, 2000): """95.3 95.7 95.5 95.0 94.5 94.6 / .35 .01 -.12 1.29 .66 .93
        / 2.63 4.04 5.43 2.36 3.75 4.70 / 3.44 5.01 6.60 3.91 5.46 7.78""",
    ("likelihood", 50, 4000): """95.0 95.0 95.2 94.9 95.4 95.1 / .18 .16 .05 .70 .52 1.06
        / 2.71 4.14 5.54 2.36 3.76 4.71 / 3.33 4.90 6.50 3.87 5.44 7.77""",
}
# Table 2 is by method, cohorts and efficacy.
TABLE_2 = {
    ("working", 10, 0.3): """95.2 93.6 94.0 91.9 93.0 91.4 / -.06 -1.04 -1.30 8.29 4.26 9.79
        / -1.5 4.6 6.7 -63.0 -21.4 -63.2 / 52.7 48.2 47.2 62.7 56.3 60.4""",
    ("working", 20, 0.3): """95.6 nan nan nan nan nan / -1.41 -1.09 -1.07 2.09 .49 nan
        / 1.4 7.5 10.5 -21.7 -3.8 -15.6 / 51.3 47.4 45.9 56.8 52.3 54.8""",
    ("working", 10, 0.6): """94.8 94.7 94.2 92.3 93.8 92.0 / -.06 -.30 -.36 2.33 1.38 3.08
        / 37.8 42.3 43.7 4.5 28.5 4.3 / 75.7 72.9 71.7 80.4 76.7 78.2""",
    ("working", 20, 0.6): """95.7 94.9 95.4 94.8 94.7 94.8 / -.41 -.47 -.46 .33 .25 1.28
        / 39.6 44.1 46.2 27.0 38.0 33.1 / 75.3 72.7 71.4 77.7 74.6 75.7""",
    ("working", 10, 0.75): """94.6 94.5 94.8 93.8 92.8 92.7 / -.03 -.16 -.19 1.18 .62 1.42
        / 58.1 61.6 62.9 37.8 53.4 39.5 / 86.8 84.7 83.8 89.0 86.6 87.1""",
    ("working", 20, 0.75): """95.1 nan 94.5 nan nan nan / -.22 -.25 -.24 .22 .15 nan
        / 59.7 62.6 64.7 52.4 59.2 56.8 / 86.8 84.7 83.8 87.9 85.6 85.9""",
    ("likelihood", 20, 0.3): """93.8 94.9 94.5 92.8 93.7 92.8 / -.65 -.70 -.87 -1.86 -3.13 -5.11
        / 6.3 10.7 12.9 -6.3 2.6 -3.3 / 53.3 48.9 46.6 63.4 55.5 60.2""",
    ("likelihood", 50, 0.3): """94.1 94.7 94.8 93.8 94.0 94.3 / -.75 -1.07 -.43 -.73 -.45 -2.23
        / 6.9 11.1 13.7 2.3 8.4 6.3 / 52.7 48.3 46.0 57.2 51.3 52.4""",
    ("likelihood", 20, 0.6): """93.4 94.8 94.8 92.5 93.5 93.4 / -.32 -.01 -.36 -1.54 -.91 -1.35
        / 42.8 46.1 47.6 36.3 41.9 39.3 / 76.8 73.8 72.0 81.8 77.0 79.1""",
    ("likelihood", 50, 0.6): """nan nan nan nan nan nan / -.37 -.35 .00 -.22 -.21 -.79
        / 43.0 46.1 48.2 41.0 44.9 44.2 / 76.5 73.4 71.9 78.8 74.9 74.8""",
    ("likelihood", 20, 0.75): """93.2 94.0 94.4 92.0 93.2 93.2 / .03 .03 -.12 -.65 -.41 -.65
        / 61.9 64.3 65.5 58.3 62.0 60.8 / 88.1 85.7 84.3 90.8 87.4 88.2""",
    ("likelihood", 50, 0.75): """93.5 93.6 94.6 93.5 94.0 94.2 / -.11 -.19 -.01 -.21 -.17 -.44
        / 61.9 64.2 64.8 60.7 63.5 63.6 / 87.9 85.5 84.2 89.0 86.2 85.8""",
}


def cells(truth):
    """The designs of the tables' six columns."""
    pairs = itertools.product((truth.correlation, 0.5), (0.03, 0.045, 0.06))
    return [replace(truth, correlation=tie, placebo_rate=rate) for tie, rate in pairs]


def heading(design):
    return {"Correlation": design.correlation, "Placebo %": 100 * design.placebo_rate}


def marker_rates():
    table = {"Paper": MARKER_RATES}
    for name, truth in TRUTHS.items():
        table[f"Under {name}"] = [100 * design.marker_rate for design in cells(truth)]
    show("The trial's marker rate in the tables' six columns, %", pd.DataFrame(table))


def measures(table, term):
    """By trial, the values whose means are `MEASURES`. A failed trial does not cover."""
    own = table[table["term"] == term]
    truth = own["truth"]
    covered = (own["conf_low"] <= truth) & (truth <= own["conf_high"])
    columns = (covered, own["estimate"] / truth - 1, own["conf_low"], own["conf_high"])
    return 100 * pd.DataFrame(dict(zip(MEASURES, columns, strict=True)))


def beside_paper(title, truth, paper, field, term, trials):
    rows, compared = [], 0
    digits = 2 if term == "placebo_rate" else 1
    for (method, cohorts, value), text in paper.items():
        printed = np.array([line.split() for line in text.split("/")], float).T
        interval = "log" if term == "placebo_rate" else PAPERS_INTERVAL[method]
        options = {"method": method, "efficacy_interval": interval, "progress": False}
        for design, theirs in zip(cells(truth), printed, strict=True):
            # Each cell has a seed of its own, so that its Monte Carlo error is no other's.
            design = replace(design, cohorts=cohorts, **{field: value})
            table = design.simulate(trials, seed=len(rows), **options)
            values = measures(table, term)
            ours, error = values.mean(), values.std() * np.sqrt(1 / trials + 1 / 1000)
            rounding = np.array(list(MEASURES.values())) * (1, 1, *[10 ** (2 - digits)] * 2)
            apart = (ours - theirs).abs() > BEYOND * error + rounding
            compared += np.isfinite(theirs).sum()
            limits = [f"({x[2]:.{digits}f}, {x[3]:.{digits}f})" for x in (ours.to_numpy(), theirs)]
            rows.append(
                {"Method": method, "Cohorts": cohorts, field: value}
                | heading(design)
                | {"Coverage %": ours["coverage"], "paper": theirs[0]}
                | {"Bias %": round(ours["bias"], 2), "paper ": theirs[1]}
                | {"Mean limits %": limits[0], "paper  ": limits[1]}
                | {"Failed": int(values["low"].isna().sum())}
                | {"Differs in": ", ".join(apart.index[apart])}
            )
    table = pd.DataFrame(rows)
    show(title, table)
    print(f"\nOf {compared} legible figures, these differ by more than {BEYOND} standard errors:")
    for name in MEASURES:
        print(f"- {name}: {table['Differs in'].str.contains(name).sum()} cells")
    for method, own in table.groupby("Method"):
        ranges = [f"{own[c].min():.1f} to {own[c].max():.1f}" for c in ("Coverage %", "paper")]
        print(f"Coverage by {method}: {ranges[0]}; in the paper, {ranges[1]}.")


def figure_2(name, truth, trials):
    rows = []
    for design in cells(truth):
        for method, interval, sizes in [
            ("likelihood", "symmetric", [10, 20, 50, 100, 1000]),
            ("likelihood", "log", [10, 20, 50, 100, 1000]),
            ("working", "bootstrap", [10, 20]),
        ]:
            options = {"method": method, "efficacy_interval": interval, "progress": False}
            table = design.power(trials, null=0.3, cohorts=sizes, **options).table
            row = heading(design) | {"Method": method, "Interval": interval}
            for point in table.itertuples():
                years = f"{point.placebo_follow_up:,.0f}".replace("inf", "no limit")
                row[f"{point.cohorts} cohorts"] = f"{100 * point.power:.1f} ({years})"
            rows.append(row)
    title = f"Figure 2 under {name}: % power for 0.6 against 0.3 (equivalent placebo years)"
    show(title, pd.DataFrame(rows))
    print(
        "\nThe paper's text gives one point: with correlation 0.5, placebo 6% and 50 cohorts, "
        "just above 90% (1,817 years), by likelihood with the symmetric interval."
    )


def targets(trials):
    """Under the stated parameters."""
    rows = []
    for method, cohorts, correlation in itertools.product(
        ("likelihood", "working"), (5, 10, 20), (0.938, 0.5)
    ):
        row = {"Method": method, "Cohorts": cohorts, "Correlation": correlation}
        for residual, target in [(False, "line"), (True, "line"), (True, "trial")]:
            design = jc.PlaceboDesign(cohorts, correlation=correlation, residual=residual)
            table = design.simulate(trials, method=method, target=target, progress=False)
            shares = [measures(table, term)["coverage"].mean() for term in table["term"].unique()]
            name = f"{'Residual' if residual else 'No residual'}, `{target}`"
            row[name] = " / ".join(f"{share:.1f}" for share in shares)
        rows.append(row)
    show("% coverage of the default intervals, placebo rate / efficacy", pd.DataFrame(rows))


def small_sites(trials):
    design, rows = jc.PlaceboDesign(100, cohort_time=(40, 200), placebo_rate=0.03), []
    for method in ("likelihood", "working", "counts"):
        table = design.simulate(trials, method=method, efficacy_interval="mover", progress=False)
        means = measures(table, "placebo_rate").mean().round(1)
        rows.append({"Method": method, "Bias %": means["bias"], "Coverage %": means["coverage"]})
    show("The placebo rate on the line, from 100 small sites", pd.DataFrame(rows))


def solver(count):
    studies = simulated_studies(20, count)
    ours, status = fit_all(studies, count)
    shortfall = scipy_logliks(studies, count) - ours
    row = {"Fits": count, "Unconverged": int(np.count_nonzero(status))}
    row["Below SciPy by over 1e-6"] = int((shortfall > 1e-6).sum())
    row["Above it by over 1e-6"] = int((shortfall < -1e-6).sum())
    row["Largest shortfall"] = float(shortfall.max())
    show("Log-likelihoods beside SciPy's, 20 cohorts", pd.DataFrame([row]))


def main(share=1.0):
    trials = max(round(1000 * share), 10)
    print(f"\n## Counterfactual placebo: {trials:,} simulated trials a cell")
    marker_rates()
    for name, truth in TRUTHS.items():
        for title, *table in [
            ("Table 1, placebo incidence", TABLE_1, "follow_up", "placebo_rate"),
            ("Table 2, efficacy", TABLE_2, "efficacy", "efficacy[active]"),
        ]:
            beside_paper(f"{title}, under {name}", truth, *table, trials)
        figure_2(name, truth, trials)
    targets(trials)
    small_sites(trials)
    solver(10 * trials)
