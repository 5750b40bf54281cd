"""`PlaceboDesign`: how a trial with a counterfactual placebo would do, by simulation."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...errors import warn
from ...inference.bootstrap.resampling import multinomial, seed_words
from ...inference.terms import SCALES
from ...options import check_choice, check_count, check_level
from ...runtime.padding import pad
from ...runtime.runner import Stage, run_lanes
from . import trials as lanes
from .choices import DEFAULT_TARGET, Interval, Method, Target, Unchosen, choose_interval
from .data import ONLY_ARM
from .limits import headline_limits, headline_terms
from .power import PlaceboPower
from .quadrature import NODES
from .rates import Link, Rates

_REPLICATES = 1000  # of each simulated trial's bootstrap
_DOUBLINGS = 12


@dataclass(frozen=True)
class PlaceboDesign:
    """A trial and its external cohorts, as they are supposed to be. The defaults are the paper's.

    Attributes:
        cohorts: How many external cohorts.
        follow_up: Person-time in each arm.
        placebo_rate: Per unit of time. The trial's marker rate follows from it and the line.
        efficacy: A number, or a dict with one for each arm. The marker is pooled over the arms.
        mean_outcome, mean_marker, sd_outcome, sd_marker, correlation: The cohorts' true rates on
            the link's scale, as `counterfactual_placebo` estimates them.
        cohort_time: The range over which the cohorts' person-time is uniform.
        link: Counts are binomial with "logit", and Poisson with "log".
        residual: Whether the trial, like each cohort, has a residual about the line. Its true
            placebo rate then varies about `placebo_rate` from trial to trial.
        within_correlation, marker_effect, link_shift: True departures from the assumptions,
            which the analyses do not know of. With a `within_correlation`, the cohorts' errors
            are normal on the link's scale, and their events are not whole.
    """

    cohorts: int = 20
    _: KW_ONLY
    follow_up: float = 2000.0
    placebo_rate: float = 0.045
    efficacy: float | Mapping[Any, float] = 0.6
    mean_outcome: float = -3.117
    mean_marker: float = -2.091
    sd_outcome: float = 0.7941
    sd_marker: float = 1.1237
    correlation: float = 0.938
    cohort_time: tuple[float, float] = (200.0, 5000.0)
    link: Link = "logit"
    residual: bool = False
    within_correlation: float = 0.0
    marker_effect: float = 0.0
    link_shift: float = 0.0

    def __post_init__(self) -> None:
        check_count("cohorts", self.cohorts, least=3)
        check_choice("residual", self.residual, (False, True))
        highest = 1.0 if self._rates.bounded else np.inf
        for name in ("mean_outcome", "mean_marker", "marker_effect", "link_shift"):
            _check(name, getattr(self, name))
        for name in ("follow_up", "sd_outcome", "sd_marker"):
            _check(name, getattr(self, name), 0)
        _check("placebo_rate", self.placebo_rate, 0, highest)
        _check("within_correlation", self.within_correlation, -1, 1)
        if self.correlation not in (-1, 1):
            _check("correlation", self.correlation, -1, 1)
        if not self._arms:
            raise ValueError("efficacy needs at least one arm.")
        for efficacy in self._arms.values():
            if efficacy != 1:
                _check("efficacy", efficacy, 1 - highest / self.placebo_rate, 1)
        times = self.cohort_time
        if np.shape(times) != (2,) or not 1 <= times[0] <= times[1] < np.inf:
            raise ValueError(f"cohort_time must be a pair (low, high), 1 or more; got {times!r}.")
        if self.correlation == 0 or not 0 < self.marker_rate < highest:
            raise ValueError(
                "No possible marker rate leads to this placebo_rate. Choose a correlation further "
                "from 0, a placebo_rate nearer the cohorts' mean or a smaller marker_effect."
            )

    @property
    def marker_rate(self) -> float:
        """The true rate of the marker in the trial's arms."""
        scale = SCALES[self.link]
        rise = scale.forward(np.asarray(self.placebo_rate)) - self.link_shift - self.mean_outcome
        slope = self.correlation * self.sd_outcome / self.sd_marker
        with np.errstate(over="ignore"):
            return float(scale.back(self.mean_marker + rise / slope) * np.exp(self.marker_effect))

    def simulate(
        self,
        trials: int = 1000,
        *,
        seed: int = 0,
        method: Method = "likelihood",
        target: Target = DEFAULT_TARGET,
        efficacy_interval: Interval = None,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Simulate trials, and analyse each as `counterfactual_placebo` would with these options.

        There is a row for each `trial` and `term` (the placebo rate and the efficacies), with its
        `truth` and the columns of a summary, which are NaN if the analysis failed. A trial
        depends on the design, the seed and its number alone. Bootstraps have 1,000 replicates.
        With the log link the analyses take `sampling="poisson"`, as the counts are drawn.
        """
        interval = choose_interval(method, target, efficacy_interval)
        check_level(level)
        target = self._chosen(target)
        scenario, resampler = self._scenario(), None
        footprint = (2 * NODES**2 if method == "counts" else 32) * len(scenario.present)
        if interval == "bootstrap":
            resampler = multinomial(pad(np.ones(self.cohorts)), pad(np.zeros(self.cohorts, int)))
            footprint *= _REPLICATES // 4
        arrays: Any = np.asarray(float(target == "trial")), np.array([1 - level, 1 + level]) / 2
        protocol = lanes.Protocol(*arrays, resampler, method, _REPLICATES)  # type: ignore
        stages = [self._draw_stage(seed), Stage(lanes.analyse, (scenario, protocol))]
        found = run_lanes(
            stages,
            check_count("trials", trials),
            footprint=footprint,
            progress=progress,
            noun="trials",
        )

        terms = headline_terms(self.link, list(self._arms), self.cohorts)
        percentiles = None if resampler is None else found.percentiles.swapaxes(0, 1)
        low, high = headline_limits(
            terms,
            found.estimates,
            found.errors,
            found.trial,
            self._rates,
            level,
            interval,
            percentiles,
        )
        count = len(low)
        truth = np.column_stack([found.placebo_rate, np.tile(scenario.efficacy, (count, 1))])
        columns = {"truth": truth, "estimate": found.estimates, "std_error": found.errors}
        columns |= {"conf_low": low, "conf_high": high}
        return pd.DataFrame(
            {
                "trial": np.repeat(np.arange(count), len(terms)),
                "term": [term.name for term in terms] * count,
                **{name: column.ravel() for name, column in columns.items()},
            }
        )

    def power(
        self,
        trials: int = 1000,
        *,
        null: float = 0.0,
        seed: int = 0,
        method: Method | Sequence[Method] = "likelihood",
        target: Target = DEFAULT_TARGET,
        efficacy_interval: Interval = None,
        level: float = 0.95,
        progress: bool | None = None,
        **grids: Any,
    ) -> PlaceboPower:
        """The probability that efficacy's lower limit exceeds `null`: a one-sided test at 2.5%.

        Any numeric field of the design may be given values to run over, as in
        `power(null=0.3, cohorts=[10, 20, 50])`, and `method` may be a list. The other
        arguments are those of `simulate`.
        """
        _check("null", null, high=1)
        numeric = [f.name for f in fields(self) if f.name not in ("cohort_time", "link")]
        for name, values in grids.items():
            check_choice("field", name, numeric)
            if np.ndim(values) > 1 or not np.size(values):
                raise ValueError(f"{name} takes a number or a flat, non-empty list of numbers.")
        lists = [np.atleast_1d(values).tolist() for values in grids.values()]
        points = [dict(zip(grids, values, strict=True)) for values in itertools.product(*lists)]
        designs = [replace(self, **point) for point in points]
        target = max(designs, key=lambda design: design.residual)._chosen(target)
        options: Any = {"seed": seed, "target": target, "level": level, "progress": progress}
        options["efficacy_interval"] = efficacy_interval
        rows = []
        for (point, design), way in itertools.product(
            zip(points, designs, strict=True), [method] if isinstance(method, str) else method
        ):
            table = design.simulate(trials, method=way, **options)
            for term, own in list(table.groupby("term", sort=False))[1:]:
                power = (own["conf_low"] > null).mean()
                equal = design._placebo_follow_up(power, own["truth"].iloc[0], null, level)
                rows.append(
                    point
                    | {"method": way, "term": term, "power": power}
                    | {"std_error": np.sqrt(power * (1 - power) / len(own))}
                    | {"placebo_follow_up": equal, "failed": own["conf_low"].isna().sum()}
                )
        title = f"Power to show an efficacy above {null:g}, one-sided at {(1 - level) / 2:.3g}"
        facts = {
            "Design": ", ".join(
                f"{name}={value:g}" if isinstance(value, float) else f"{name}={value!r}"
                for name, value in vars(self).items()
                if name not in grids
            ),
            "Analysis": f"target={target!r}, efficacy_interval={efficacy_interval!r}",
            "Simulated": f"{trials:,} trials a row, seed {seed}",
        }
        return PlaceboPower(pd.DataFrame(rows), list(grids), title, facts)

    def required_follow_up(
        self, power: float = 0.9, *, null: float = 0.0, trials: int = 4000, **options: Any
    ) -> float:
        """The person-time in each arm that gives every arm this power.

        It is found by bisection on simulated trials, so it has Monte Carlo error. The cohorts'
        uncertainty caps the power; above the cap the answer is infinite, with a warning. Further
        options are those of `simulate`.
        """
        _check("power", power, 0, 1)
        _check("null", null, high=1)
        if min(self._arms.values()) <= null:
            raise ValueError(f"Every arm's efficacy must be above null={null:g}.")
        options["target"] = self._chosen(options.get("target", DEFAULT_TARGET))

        def reached(follow_up: float) -> float:
            table = replace(self, follow_up=follow_up).simulate(trials, **options)
            shares = (table["conf_low"] > null).groupby(table["term"]).mean()
            return shares.drop("placebo_rate").min()

        # From about one expected event under placebo, to tens of thousands.
        low, high = np.ceil(1 / self.placebo_rate), np.ceil(16 / self.placebo_rate)
        for _ in range(_DOUBLINGS):
            if (most := reached(high)) >= power:
                break
            low, high = high, 2 * high
        else:
            warn(
                f"No follow-up gives a power of {power:g}: it levels off near {most:.2f}, since "
                "more follow-up does not make the cohorts' line more certain."
            )
            return np.inf
        while high > max(1.005 * low, low + 1):
            middle = np.round(np.sqrt(low * high))
            middle = np.clip(middle, low + 1, high - 1)
            low, high = (low, middle) if reached(middle) >= power else (middle, high)
        return float(high)

    @property
    def _arms(self) -> Mapping[Any, float]:
        return self.efficacy if isinstance(self.efficacy, Mapping) else {ONLY_ARM: self.efficacy}

    @property
    def _rates(self) -> Rates:
        return Rates(self.link, "binomial" if self.link == "logit" else "poisson")

    def _chosen(self, target: Target) -> Target:
        """The target, with a warning if it is only a default and this design's trial is off it."""
        if not isinstance(target, Unchosen):
            return target
        if self.residual:
            warn(
                "This design's trial has a residual, which the default target='line' leaves out, "
                "so its intervals are too narrow and its power too high. Pass target='trial', or "
                "target='line' to study the paper's intervals."
            )
        return "line"

    def _scenario(self) -> lanes.Scenario:
        values = {
            "present": pad(np.ones(self.cohorts)),
            "time_range": self.cohort_time,
            "means": (self.mean_outcome, self.mean_marker),
            "sds": (self.sd_outcome, self.sd_marker),
            "correlation": self.correlation,
            "within_correlation": self.within_correlation or None,
            "follow_up": self.follow_up,
            "placebo_rate": self.placebo_rate,
            "residual_sd": self.residual * self.sd_outcome * np.sqrt(1 - self.correlation**2),
            "marker_rate": self.marker_rate,
            "efficacy": list(self._arms.values()),
        }
        arrays: Any = {k: None if v is None else np.asarray(v, float) for k, v in values.items()}
        return lanes.Scenario(**arrays, rates=self._rates)

    def _draw_stage(self, seed: int) -> Stage:
        return Stage(lanes.draw, (self._scenario(), seed_words(check_count("seed", seed, least=0))))

    def _placebo_follow_up(self, power: float, efficacy: float, null: float, level: float) -> float:
        """By the normal approximation to the log rate ratio against a real placebo arm."""
        distance = special.ndtri((1 + level) / 2) + special.ndtri(power)
        if not (null < efficacy < 1 and distance > 0):
            return np.nan
        allowed = (np.log((1 - null) / (1 - efficacy)) / distance) ** 2
        events = self.placebo_rate * (1 - efficacy) * self.follow_up
        left = allowed - self._rates.log_variance(events, self.follow_up)
        return (
            float(self._rates.log_variance(self.placebo_rate, 1.0) / left) if left > 0 else np.inf
        )


def _check(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> None:
    if not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number between {low:g} and {high:g}; got {value!r}.")
