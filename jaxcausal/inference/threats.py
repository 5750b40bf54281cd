"""Threats to a weighted estimator, and what a method must supply to allow for them."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .kernel import Kernel


@dataclass(frozen=True)
class Confounding:
    """Unmeasured confounding of a column that has a weight model, for `Fit.allowing`.

    Its parameter is the log odds ratio of being at another level, per unit of the outcome that this
    level would bring, among subjects with the same covariates. If it is positive, those at other
    levels would have had higher outcomes. Over visits the outcome is that visit's event. On a model
    for staying in the study this is informative dropout.

    The model is that of Robins, Rotnitzky and Scharfstein (2000), Sensitivity analysis for
    selection bias and unmeasured confounding in missing data and causal inference models.

    Args:
        column: The treatment, the mediator, or the column that marks dropout.
        level: The level whose risk is in doubt; by default, every level.
        arm: The arm in which it is; by default, every arm.
    """

    column: str
    _: KW_ONLY
    level: Any = None
    arm: Any = None


@dataclass(frozen=True)
class Misreporting:
    """Over-reporting of a binary treatment or mediator, for `Fit.allowing`.

    Its parameter is the share of those who report the second level (1) who are truly at the first
    (0), whatever their outcome and covariates. Over visits, histories are taken as reported.

    Args:
        column: The treatment or the mediator.
        arm: The arm in which it is misreported; by default, every arm.
    """

    column: str
    _: KW_ONLY
    arm: Any = None


Threat = Confounding | Misreporting


class Vulnerable(ABC):
    """A method's data and models on the host, from which its kernel can be given threats."""

    @abstractmethod
    def check(self, threat: Threat, others: Collection[Threat]) -> None:
        """Raise a `ValueError` unless the method can allow for it, beside the others."""

    @abstractmethod
    def allowing(self, kernel: Kernel, threats: Mapping[str, Threat], resampled: bool) -> Kernel:
        """The kernel with just these threats, whose sizes it reads from its assumptions by name.

        Where all are 0 it has the same values, and it is warmed by the same details. A risk that
        misreporting drives out of range is NaN; but if it is to be `resampled`, it stops at the
        edge, since leaving such replicates out would narrow the intervals.
        """

    @abstractmethod
    def bears_on(self, threat: Threat, arm: Any, level: Any) -> bool:
        """Whether it may move the risk in that arm (or None) and at that level or regime."""

    @abstractmethod
    def outcome_unit(self, column: str) -> float:
        """1 for a binary outcome, and otherwise its standard deviation."""

    @abstractmethod
    def covariates(self, column: str) -> list[str]:
        """The measured confounders in the weight model of that column."""

    @abstractmethod
    def without(
        self, kernel: Kernel, column: str, covariates: Collection[str]
    ) -> tuple["Vulnerable", Kernel]:
        """Both, had these confounders of that column not been measured.

        They leave its weight model, and any model of the outcome. The rows stay the same. Any
        threats in the kernel are then out of date, until `allowing` replaces them.
        """
