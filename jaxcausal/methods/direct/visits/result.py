"""The fit over visits: a `Fit` with risk curves, and with figures of its weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from ....compose.weighting import Context
from ....errors import warn
from ....inference.contrasts import EdgeLimits, Picks, Report
from ....inference.fit import Fit
from ....inference.reporting import weights as weight_plots
from ....inference.terms import term_name
from ....options import check_choice, few
from . import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class RiskTable:
    """The names along the axes of the longitudinal kernel's risks."""

    visits: list[Any]
    arms: list[Any]  # empty without an arm
    regimes: list[Any]

    def report(self, visits: Sequence[Any], *, indexed: bool = False) -> Report:
        """The terms at some visits. With `indexed`, their names end in the visit."""
        shape = (len(self.visits), len(self.arms) or 1, len(self.regimes))
        risks = np.arange(np.prod(shape)).reshape(shape)
        unweighted = risks.size + np.arange(shape[0] * shape[1]).reshape(*shape[:2], 1)
        report = Report()
        for visit in visits:
            place, suffix = self.visits.index(visit), [visit] * indexed
            report.add_risks(risks[place], self.arms, self.regimes, within="regime", suffix=suffix)
            if self.arms:
                report.add_risks(unweighted[place], self.arms, [], prefix="itt_", suffix=suffix)
        return report


@dataclass(frozen=True)
class VisitContext(Context):
    layout: RiskTable
    sizes: np.ndarray  # the effective sample size of each risk
    coefficients: Report
    time: str
    arm: str | None


class LongitudinalDirectEffectFit(Fit):
    """What `longitudinal_direct_effect` returns.

    `diagnostics` adds `weights` and `propensity` by row; `weight_summary`, `truncated` and
    `effective_sample_size`; `weights_by_visit` and `followers` by arm and visit; and `models`,
    `positivity` and `balance` by model and group.
    """

    def by_visit(self) -> Fit:
        """A fit of the same terms at every visit, with the visit as their last index."""
        return self._by_visit

    def hazard_coefficients(self) -> Fit:
        """A fit of the hazard model's log odds ratios, named "stratum:column" if it has strata.

        Their errors allow for the estimated weights. One with no finite estimate is NaN.
        """
        fit = self._refit(self._analysis.context.coefficients, "Hazard model (log odds) of")
        if (lost := fit.estimates.isna()).any():
            warn(f"{few(lost.index[lost])} has no finite estimate, because of separation.")
        return fit

    def risk_curves(self, level: float = 0.95) -> pd.DataFrame:
        """The risks over visits: arm (if any), regime, visit, and the columns of `summary`."""
        layout = self._analysis.context.layout
        axes = {"arm": layout.arms, "regime": layout.regimes, "visit": layout.visits}
        axes = {name: values for name, values in axes.items() if values}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        names = [term_name("risk", *key) for key in index]
        return self.by_visit().summary(level).loc[names].set_axis(index).reset_index()

    def plot_risks(self, *, level: float | None = 0.95, ax: "Axes | None" = None) -> "Axes":
        """The risk curves, with pointwise intervals unless `level` is None."""
        curves = self.risk_curves(0.95 if level is None else level)
        return plots.risks(curves, self._analysis.context.time, level, ax)

    def plot_weights(self, *, ax: "Axes | None" = None) -> "Axes":
        """The spread of the weights at each visit."""
        table = self._diagnostics["weights_by_visit"]
        return weight_plots.weights(table, self._analysis.context.time, ax)

    def plot_followers(self, *, ax: "Axes | None" = None) -> "Axes":
        """How many subjects at risk have kept to each regime since the start."""
        return plots.followers(self._diagnostics["followers"], self._analysis.context.time, ax)

    def plot_balance(self, model: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Each covariate's imbalance in a weight model's groups, before and after weighting.

        `model` is a modelled column; by default, the last.
        """
        table, model = self._diagnostics["balance"], self._modelled(model)
        return weight_plots.balance(table[table.index.get_level_values("model") == model], ax)

    def plot_positivity(self, model: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The fitted probability that a modelled column (by default the last) is 1, by value."""
        model = self._modelled(model)
        fitted, observed = self._diagnostics["propensity"], self._analysis.context.observed
        return weight_plots.overlap(fitted[model], observed[model], None, f"{model} = 1", ax)

    def _modelled(self, model: str | None) -> str:
        names = self._analysis.context.observed.columns
        if names.empty:
            raise ValueError("This analysis has no weight models.")
        model = names[-1] if model is None else model
        check_choice("model", model, names)
        return model

    @cached_property
    def _by_visit(self) -> Fit:
        context = self._analysis.context
        report = context.layout.report(context.layout.visits, indexed=True)
        return self._refit(report, "At each visit", EdgeLimits(report.picks, context.sizes))

    def _refit(self, report: Report, title: str, limits: EdgeLimits | None = None) -> Fit:
        """Other terms of the kernel. They are evaluated as many at a time as this fit has, which
        reuses its compiled program and takes a fraction of the time of compiling another."""

        def picking(picks: Picks) -> Any:
            return replace(analysis.kernel, picks=picks)  # type: ignore[call-arg]

        analysis, count = self._analysis, len(report.terms)
        size = len(analysis.terms)
        parts = [
            replace(analysis, kernel=picking(report.picks.take(batch % count))).solve()
            for batch in np.arange(-(-count // size) * size).reshape(-1, size)
        ]
        values, slopes, gradients = jax.tree.map(
            lambda *pieces: np.concatenate(pieces)[:count],
            *((part.values, part.slopes, part.gradients.T) for part in parts),
        )
        whole = replace(
            analysis,
            kernel=picking(report.picks),
            terms=[replace(term, df=analysis.terms[0].df) for term in report.terms],
            estimand=f"{title}: {analysis.estimand}",
            headline=report.named("risk_ratio"),
            limits=limits,
        )
        result = self._found.result._replace(values=values)
        found = replace(
            self._found, analysis=whole, result=result, slopes=slopes, _gradients=gradients
        )
        return Fit(found, self._diagnostics)
