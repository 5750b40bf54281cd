"""What the weighted methods share in allowing for threats: the checks, and the cells to tilt."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..inference.kernel import Assumptions, Kernel
from ..inference.threats import Confounding, Misreporting, Threat, Vulnerable
from ..models.glm.api import BoundGlm
from ..models.glm.fitted import FittedGlm
from ..models.weights.inverse import odds_against
from ..models.weights.misreporting import Misreports
from ..models.weights.tilt import Cell, Tilts
from ..options import check_choice, nearest
from ..runtime.padding import bucket
from .kernel import Composed
from .sample import Sample


@dataclass(frozen=True)
class Modelled:
    """A column that has a weight model. Arrays are by row of the frame."""

    levels: Sequence[Any]
    level: np.ndarray  # a position among those
    arms: Sequence[Any]  # empty without an arm
    arm: np.ndarray
    outcome: np.ndarray  # NaN where it is not seen
    regressions: Sequence[tuple[np.ndarray, np.ndarray]]  # the rows of each, and the whole design
    places: np.ndarray  # in the kernel's flat arrays
    size: int  # their length
    _tilts: dict[Any, Tilts] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        model: BoundGlm,
        levels: Sequence[Any],
        outcome: np.ndarray,
        arms: Sequence[Any] = (),
        arm: np.ndarray | None = None,
    ) -> "Modelled":
        """At one time point, from a model that `models.weights.propensity` has bound."""
        assert model.response is not None
        rows = np.arange(len(outcome))
        arm = np.zeros_like(rows) if arm is None else arm
        regressions = [(rows, model.matrices[0])]
        return cls(levels, model.response, arms, arm, outcome, regressions, rows, bucket(len(rows)))

    def cells(self, threats: Sequence[Confounding]) -> list[Cell]:
        """Those that any of the threats bears on."""
        cells, seen = [], ~np.isnan(self.outcome)
        for a, c in np.ndindex(len(self.arms) or 1, len(self.levels)):
            loadings = [
                _covers(t.arm, self.arms, a) and _covers(t.level, self.levels, c) for t in threats
            ]
            inside = seen & (self.arm == a) & (self.level == c) & any(loadings)
            for rows, design in self.regressions:
                if len(rows := rows[inside[rows]]):
                    cells.append(
                        Cell(self.places[rows], design[rows], self.outcome[rows], loadings)
                    )
        return cells

    def tilts(self, threats: Mapping[str, Confounding]) -> Tilts:
        key = tuple((name, threat.level, threat.arm) for name, threat in threats.items())
        if key not in self._tilts:
            self._tilts[key] = Tilts.of(self.cells([*threats.values()]), [*threats], self.size)
        return self._tilts[key]


def _covers(given: Any, labels: Sequence[Any], place: int) -> bool:
    return given is None or list(labels).index(given) == place


class WeightedMethod(Vulnerable):
    """A method with weight models. It does no work until a threat is named."""

    arms: Sequence[Any]  # empty without an arm

    @property
    @abstractmethod
    def modelled(self) -> Mapping[str, Modelled]:
        """By column."""

    @abstractmethod
    def check_misreported(self, threat: Misreporting) -> None:
        """Raise a `ValueError` unless the risks can be corrected for that column."""

    def check(self, threat: Threat, others: Collection[Threat]) -> None:
        if isinstance(threat, Misreporting):
            _check_arm(threat, self.arms)
            if any(isinstance(t, Misreporting) and t.column != threat.column for t in others):
                raise ValueError("A fit can allow for the misreporting of one column only.")
            self.check_misreported(threat)
            return
        if threat.column not in self.modelled:
            raise ValueError(
                f"Confounding needs a column that has a weight model, and {threat.column!r} has "
                f"none. {nearest(threat.column, self.modelled)}"
            )
        column = self.modelled[threat.column]
        _check_arm(threat, column.arms)
        if threat.level is not None:
            check_choice("level", threat.level, column.levels)
        if not column.cells([threat]):
            raise ValueError(
                f"No row of {threat} has an outcome, so it would change nothing. For dropout, "
                "level is that of staying in the study, and may be left out."
            )

    def bears_on(self, threat: Threat, arm: Any, level: Any) -> bool:
        return threat.arm in (None, arm)

    def outcome_unit(self, column: str) -> float:
        outcome = self.modelled[column].outcome
        seen = outcome[~np.isnan(outcome)]
        return 1.0 if np.isin(seen, (0, 1)).all() else float(seen.std()) or 1.0

    def tilts(self, threats: Mapping[str, Threat], resampled: bool) -> dict[str, Tilts]:
        """By column."""
        by_column: dict[str, dict[str, Confounding]] = {}
        for name, threat in threats.items():
            if isinstance(threat, Confounding):
                by_column.setdefault(threat.column, {})[name] = threat
        return {
            column: replace(self.modelled[column].tilts(own), resampled=resampled)
            for column, own in by_column.items()
        }

    def misreports(self, threats: Mapping[str, Threat], resampled: bool) -> Misreports | None:
        own = {name: t for name, t in threats.items() if isinstance(t, Misreporting)}
        arms = range(len(self.arms) or 1)
        loadings = [[_covers(t.arm, self.arms, a) for t in own.values()] for a in arms]
        return Misreports(np.array(loadings, float), tuple(own), resampled) if own else None


def _check_arm(threat: Threat, arms: Sequence[Any]) -> None:
    if threat.arm is not None and not arms:
        raise ValueError(f"This analysis has no arms, so leave arm= out of {threat}.")
    if threat.arm is not None:
        check_choice("arm", threat.arm, arms)


class Allowance(eqx.Module):
    """The threats inside an estimator at one time point. By default there are none."""

    tilts: dict[str, Tilts] = eqx.field(default_factory=dict)  # by the name of the model
    misreports: Misreports | None = None

    def tilt(
        self, s: Sample, name: str, fit: FittedGlm, assumptions: Assumptions, weights: ArrayLike = 1
    ) -> ArrayLike:
        """For `weigh`: the factor on each row's odds under that model.

        `weights` multiply the sample's own in the equation for d.
        """
        if name not in self.tilts:
            return 1.0
        tilt, status = self.tilts[name](s.weights * weights, odds_against(fit), assumptions)
        s._statuses.append(status)
        return tilt

    def corrected(self, means: Array, assumptions: Assumptions, binary: bool) -> Array:
        """Means whose last axes are the arms and the levels, allowing for any misreporting."""
        if self.misreports is None:
            return means
        return self.misreports.corrected(means, assumptions, binary)


class PointMethod(WeightedMethod):
    """One whose kernel is `Composed`, of a function with the field `allowance`."""

    column: str  # the treatment or the mediator

    @abstractmethod
    def _models(self) -> dict[str, tuple[str, Modelled]]:
        """By column, the name of its model and what that was fitted to."""

    @cached_property
    def _named(self) -> dict[str, tuple[str, Modelled]]:
        return self._models()

    @property
    def modelled(self) -> Mapping[str, Modelled]:
        return {column: modelled for column, (_, modelled) in self._named.items()}

    def check_misreported(self, threat: Misreporting) -> None:
        if threat.column != self.column:
            raise ValueError(
                f"Misreporting is of the column whose levels are compared, {self.column!r}; got "
                f"{threat.column!r}."
            )
        if len(self.modelled[self.column].levels) != 2:
            raise ValueError(f"Misreporting needs two levels, and {self.column!r} has more.")

    def bears_on(self, threat: Threat, arm: Any, level: Any) -> bool:
        if threat.column != self.column:  # missing outcomes, whose arms are the levels
            return threat.arm in (None, level)
        own = (
            self.modelled[self.column].levels[1]
            if isinstance(threat, Misreporting)
            else threat.level
        )
        return threat.arm in (None, arm) and own in (None, level)

    def allowing(self, kernel: Kernel, threats: Mapping[str, Threat], resampled: bool) -> Kernel:
        assert isinstance(kernel, Composed)
        tilts = {self._named[k][0]: part for k, part in self.tilts(threats, resampled).items()}
        allowance = Allowance(tilts, self.misreports(threats, resampled))
        return replace(kernel, function=replace(kernel.function, allowance=allowance))  # type: ignore[call-arg]
