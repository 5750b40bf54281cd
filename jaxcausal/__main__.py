"""`python -m jaxcausal`: a tour of the five methods, with the time that each takes here."""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence

import jax

import jaxcausal as jc

_REPLICATES = 10_000


def _show(fit: jc.Fit, terms: Sequence[str], simulated: jc.simulate.Simulation) -> None:
    table = fit.summary().loc[list(terms)].assign(truth=simulated.truth)
    print(table.to_string(float_format="{:.3f}".format, index_names=False, na_rep=""))
    if count := len(fit.diagnostics["warnings"]):
        print(f"The fit has {count} warning{'s' * (count > 1)}, which print(fit) shows.")


def _tips(point: float | None, what: str, parameter: str) -> None:
    where = f"at no {parameter} tried" if point is None else f"at {parameter} = {point:.3f}"
    print(f"Tipping point: {what} {where}.")


def iv() -> None:
    """Instrumental variable: HAART and AIDS, with calendar era as the instrument.

    Real data: Table 1 of Cain et al. (2009). Ratios are untreated over treated, as printed there.
    """
    fit = jc.iv_rate_ratio(
        jc.datasets.haart_eras(),
        events="events",
        time="person_years",
        exposure="haart",
        instrument="haart_era",
        reference=1,
    )
    print(fit, end="\n\n")
    boot = fit.bootstrap(_REPLICATES, seed=0)
    low, high = boot.summary().loc["iv_rate_ratio", ["conf_low", "conf_high"]]
    print(f"{_REPLICATES:,} bootstrap replicates: iv_rate_ratio from {low:.2f} to {high:.2f}.")
    point = fit.tipping_point("iv_rate_ratio", "instrument_effect", within=(-2, 2), of="conf_low")
    _tips(point, "the lower limit reaches 1", "instrument_effect")


def direct() -> None:
    """Controlled direct effect: a trial's arm on HIV infection, with condom use held fixed.

    Simulated: 5,000 women and 8 visits. Stabilized weights adjust for confounders that change.
    """
    simulated = jc.simulate.mira(enrolment="confounder")
    confounders = "hsv2 + partner_positive + diaphragm + new_hsv2 + concurrent + cohabiting + site"
    fit = jc.longitudinal_direct_effect(
        simulated.data,
        subject="subject",
        time="visit",
        arm="arm",
        start=1,
        enrolment="confounder",
        weights=[
            jc.WeightModel("sex ~ arm + lag(sex) + cohabiting + lag(concurrent)", numerator="1"),
            jc.WeightModel(
                f"condom ~ arm + lag(condom) + past_mean(condom, 2) + {confounders}",
                numerator="arm + lag(condom) + past_mean(condom)",
                where="sex == 1",
            ),
        ],
        hazard=jc.HazardModel(
            "hiv ~ visit + site + condom + past_mean(condom)", by="arm", where="sex == 1"
        ),
        regimes={"never": {"condom": 0, "sex": 1}, "always": {"condom": 1, "sex": 1}},
    )
    _show(fit, ["risk_ratio[never]", "risk_ratio[always]", "itt_risk_ratio"], simulated)


def placebo() -> None:
    """Counterfactual placebo: the incidence that a trial's missing placebo arm would have had.

    Simulated: 20 external cohorts and a trial. Intervals are for the trial's own rate.
    """
    simulated = jc.simulate.counterfactual_placebo(20, residual=True)
    fit = jc.counterfactual_placebo(*simulated.data, target="trial")
    _show(fit, ["placebo_rate", "efficacy[active]"], simulated)
    point = fit.tipping_point("efficacy[active]", "link_shift", within=(-3, 3), of="conf_low")
    _tips(point, "the lower limit of efficacy reaches 0", "link_shift")


def competing() -> None:
    """Competing risks: infection by 28 weeks, in those with no early event under either arm.

    Simulated: 1,520 infants.
    """
    simulated = jc.simulate.competing_risks()
    fit = jc.principal_competing_risks(
        simulated.data, time="time", event="event", arm="arm", early="early", cause=1, at=28
    )
    _show(fit, ["effect", "lower_bound", "upper_bound"], simulated)
    print("Uncertainty interval: {:.3f} to {:.3f}.".format(*fit.uncertainty_interval()))


def principal() -> None:
    """Principal stratification: using a needle exchange, among those whom its distance moves.

    Simulated: 5,000 subjects and 12 periods, with dropout.
    """
    simulated = jc.simulate.needle_exchange(5000, risk=0.02, encouragement=8)
    fit = jc.longitudinal_principal_effect(
        simulated.data,
        factor="distance",
        exposure="used",
        outcome="hiv",
        censored="censored",
        subject="id",
        time="t",
        history="b + t + lag(used) + lag(distance)",
    )
    _show(fit, ["odds_ratio"], simulated)


_STOPS: dict[str, Callable[[], None]] = {
    stop.__name__: stop for stop in (iv, direct, placebo, competing, principal)
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m jaxcausal", description=__doc__)
    parser.add_argument("stops", nargs="*", help=f"any of {', '.join(_STOPS)}; by default all")
    names = parser.parse_args(arguments).stops or list(_STOPS)
    for name in set(names) - set(_STOPS):
        parser.error(f"{name!r} is not one of {', '.join(_STOPS)}")

    devices, began = jax.devices(), time.perf_counter()
    print(f"jaxcausal {jc.__version__}. Device: {len(devices)} x {devices[0].device_kind}.")
    for name in names:
        title, _, source = (_STOPS[name].__doc__ or name).partition("\n\n")
        print(f"\n{title}\n{'-' * len(title)}\n{source.strip()}\n", flush=True)
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.EstimationWarning)  # each stop counts its own
            _STOPS[name]()
        print(f"Time: {time.perf_counter() - start:.1f} s, with compilation.", flush=True)
    print(f"\nThe tour took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
