"""The time-dependent analysis of Rosenblum et al. (2007), on a simulated trial like MIRA.

Women given diaphragms used condoms less. What would the diaphragm have done to HIV infection had
condom use been the same in both arms? The trial's own data are not public.

    python examples/mira.py          sandwich intervals
    python examples/mira.py 10000    and the paper's bootstrap, which refits all 68 models each time
"""

import sys

import jaxcausal as jc

data, truth = jc.simulate.mira()


def past(*names):
    """The last visit's value, and the mean over the visits before it."""
    return " + ".join(f"lag({name}) + past_mean({name}, 2)" for name in names)


baseline = (
    "employed + cohabiting + age + ever_pregnant + hsv2 + partner_positive + partner_age"
    " + partner_employed + decides_condom + lifetime_partners + sex_per_week + contraception"
    " + alcohol + condom_at_entry + site"
)
confounders = ["diaphragm", "new_hsv2", "concurrent"]
current = " + ".join(f"{name} + past_mean({name})" for name in confounders)
shared = {"numerator": f"site + {past('sex', 'condom')}", "by": ["arm", "visit"]}

fit = jc.longitudinal_direct_effect(
    data,
    subject="subject",
    time="visit",
    arm="arm",
    start=1,
    # As in the paper. Use at enrolment is random here; in real data, prefer "confounder".
    enrolment="regime",
    truncate=25,  # these weights are stabilized, so the cap cuts very few
    weights=[
        jc.WeightModel(f"sex ~ {baseline} + {past('sex', 'condom', *confounders)}", **shared),
        jc.WeightModel(
            f"condom ~ {baseline} + {current} + past_mean(sex) + {past('condom')}",
            where="sex == 1",
            **shared,
        ),
    ],
    hazard=jc.HazardModel(
        "hiv ~ visit + site + past_mean(condom) + past_mean(sex)",
        by=["arm", "condom"],
        where="sex == 1",
    ),
    regimes={"never": {"condom": 0, "sex": 1}, "always": {"condom": 1, "sex": 1}},
)
print(fit.summary().join(truth).round(4))
print(f"\nWomen who have kept to each regime:\n{fit.diagnostics['followers'].unstack('arm')}")
print(f"\n{fit.diagnostics['weight_summary'].round(2)}")

caps = fit.sensitivity(truncate=[5, 10]).table
print(f"\n{caps[caps['term'] == 'risk_ratio[never]'].round(3).to_string(index=False)}")

for name in ("risks", "weights", "balance", "positivity", "followers"):
    getattr(fit, f"plot_{name}")().figure.savefig(f"mira_{name}.png", dpi=150)

if sys.argv[1:]:
    print(f"\n{fit.bootstrap(int(sys.argv[1]))}")
