"""What the parametric analysis offers beyond any fit: strata, posteriors and the profile."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import stats

from ...errors import warn
from ...inference.analysis import describe_variance
from ...inference.fit import Fit
from ...inference.kernel import Assumptions, Kernel, Result
from ...inference.profile import profile_interval
from ...inference.terms import Term, position, term_name
from ...numerics.compiling import quick_jit
from ...numerics.families import expit
from ...numerics.safe import ratio
from ...numerics.shapes import Held
from ...numerics.status import Status
from .kernel import ASSUMPTIONS, Details, PrincipalKernel
from .layout import Layout
from .likelihood import OUTCOME, STRATUM, Model

_FURTHEST = 30.0  # log odds from the estimate; a profile still high there has no limit


class PrincipalEffectFit(Fit):
    """What `longitudinal_principal_effect` returns."""

    def by_stratum(self) -> Fit:
        """A fit of `share[s]`, `risk_exposed[s]` and `risk_unexposed[s]`, as the model has them.

        They are averaged over the histories of all rows, so a share is one of subject-periods and
        a risk is one period's. Standard errors are the sandwich's, which allows for that average.
        """
        kernel, layout = self._parts
        observed = layout.observed
        every = range(observed.levels + 1)
        exposed, unexposed = (
            [s for s in observed.strata if s != never] for never in (0, observed.levels)
        )
        offsets = layout.offsets(OUTCOME)
        shares = np.eye(len(every))[:, observed.strata]
        by_risk = np.vstack([offsets[1, exposed], offsets[0, unexposed]])
        strata = np.array(exposed + unexposed)
        averaged = _ByStratum(kernel, layout.slopes, layout.cuts, shares, by_risk, strata)
        kinds = {"share": every, "risk_exposed": exposed, "risk_unexposed": unexposed}
        analysis = self._analysis
        df = analysis.terms[0].df
        found = replace(
            analysis,
            kernel=averaged,
            terms=[Term(term_name(k, s), "logit", df) for k, some in kinds.items() for s in some],
            estimand=f"Principal strata behind: {analysis.estimand}",
            variance=describe_variance("sandwich", analysis.units.labels.name)[0],
            headline=(),
        ).solve()
        return Fit(found, self._diagnostics)

    def posterior(self) -> pd.DataFrame:
        """Row by stratum: the chance of each, given all that the row shows.

        The rows are those used, in the caller's order and with the caller's index.
        """
        kernel, layout = self._parts
        observed, found = layout.observed, self._found
        with jax.enable_x64():
            assumed = np.array([found.assumptions[name] for name in ASSUMPTIONS])
            given = (found.details.best.theta, kernel.exact.tiles, assumed)
            by_slot = np.asarray(_posterior(kernel.model, *given))[layout.exact[1]]
        chances = np.zeros((len(by_slot), observed.levels + 1))
        np.add.at(chances, (np.arange(len(by_slot))[:, None], layout.slots[observed.cell]), by_slot)
        strata = pd.RangeIndex(observed.levels + 1, name="stratum")
        return pd.DataFrame(chances, observed.frame.index, strata)

    def profile_interval(self, term: str | None = None, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood limits of the odds ratio, or of a coefficient.

        All else is refitted, from every start, at each value tried. A limit that the data do not
        give is infinite (0, for an odds ratio). The interval spans every peak found that is high
        enough. Like the model-based variance, it trusts the model and ignores any clusters.
        """
        kernel, layout = self._parts
        analysis, best, scale = self._analysis, self._found.details.best, self._found.details.scale
        ratios = int(kernel.ratios.sum())
        if term is None and ratios > 1:
            raise ValueError("There is an odds ratio for each stratum; name one, as term=.")
        place = 0 if term is None else position(analysis.terms, term)
        if 0 <= place - ratios < layout.thresholds or self._found.details.flat[place]:
            raise ValueError(
                f"{term!r} has no profile interval: it is a threshold, or has no finite estimate."
            )
        if "cluster" in layout.observed.frame.ids:
            warn("The profile-likelihood interval ignores the clusters. The bootstrap does not.")
        length = np.linalg.norm(kernel.report[place])
        axis = kernel.report[place] / length
        centre = float(axis @ best.theta)
        error = np.sqrt(axis @ best.curvature.inverse @ axis * scale)
        ends = (centre - _FURTHEST, centre + _FURTHEST)
        peaks = self._found.details.peaks
        rivals = peaks.theta[2 * (peaks.loss - best.loss) / scale < stats.chi2.ppf(level, 1)] @ axis
        rivals = np.append(np.clip(rivals, *ends), centre)

        def profile(value: float) -> float:
            """The valleys between peaks that the test accepts are filled in."""
            between = rivals.min() <= value <= rivals.max()
            return -best.loss / scale if between else self._profile(axis, value)

        limits = np.array(profile_interval(profile, centre, min(2 * error, 3.0), ends, level))
        limits = length * np.where(limits == ends, [-np.inf, np.inf], limits)
        if np.isnan(limits).any():
            warn("A profile-likelihood limit is NaN, as the fits on the way to it failed.")
        low, high = np.exp(limits) if place < ratios else limits
        return float(low), float(high)

    def _profile(self, axis: np.ndarray, value: float) -> float:
        """The highest log-likelihood with the parameters held at `value` along a unit vector."""
        kernel = self._parts[0]
        starts = np.vstack([self._found.details.best.theta, kernel.starts[:-1]])
        held = replace(kernel, model=kernel.model.holding(axis, value), starts=starts)
        details = replace(self._analysis, kernel=held).evaluate().details
        return -details.best.loss / details.scale if details.best.status == Status.OK else np.nan

    @property
    def _parts(self) -> tuple[PrincipalKernel, Layout]:
        kernel = self._analysis.kernel
        assert isinstance(kernel, PrincipalKernel)
        return kernel, self._analysis.context


_posterior = quick_jit(Model.posterior)


class _ByStratum(Kernel):
    inner: PrincipalKernel
    slopes: Held  # model by column by parameter
    cuts: Held  # threshold by parameter
    shares: Held  # every stratum by those that can have members
    offsets: Held  # risk by parameter
    strata: Held  # of each risk

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        inner = self.inner
        _, status, details = inner(weights, assumptions)
        theta, tiles = inner.model.linear(details.best.theta), inner.exact.tiles
        weights = tiles.weights(inner.exact.source(weights)).ravel()
        slopes = self.slopes @ theta
        on_stratum, on_outcome = ((slopes[m] @ tiles.design).ravel() for m in (STRATUM, OUTCOME))
        at_least = expit((self.cuts @ theta)[:, None] + on_stratum)
        at_least = jnp.pad(at_least, ((1, 1), (0, 0)), constant_values=((1, 0), (0, 0)))
        members = self.shares @ (at_least[:-1] - at_least[1:]) * weights
        events = members[self.strata] * expit((self.offsets @ theta)[:, None] + on_outcome)
        sizes = members.sum(axis=1)
        risks = ratio(events.sum(axis=1), sizes[self.strata])
        return Result(jnp.append(sizes / weights.sum(), risks), status, details)

    def warmed(self, details: Details) -> Kernel:
        return replace(self, inner=self.inner.warmed(details))

    def footprint(self) -> int:
        return self.inner.footprint() + 2 * len(self.strata) * self.inner.exact.tiles.index.size
