"""Confounding, informative missingness and misreporting in a treatment's effect."""

from collections.abc import Collection
from dataclasses import replace

from ...compose.kernel import Composed
from ...compose.threats import Modelled, PointMethod
from ...frames.formula import Formula, has_outcome, without_columns
from ...inference.kernel import Kernel
from ...inference.threats import Confounding, Threat
from .data import TreatmentStudy


class TreatmentThreats(PointMethod):
    """The model `observed` goes by the outcome's name, and its arms are the treatment's levels."""

    arms = ()

    def __init__(self, study: TreatmentStudy) -> None:
        self.study, self.column = study, study.request.column

    def _models(self) -> dict[str, tuple[str, Modelled]]:
        study, bound = self.study, self.study.bound
        models = {
            self.column: ("treatment", Modelled.of(bound["treatment"], study.levels, study.y))
        }
        if "observed" in bound:
            seen = Modelled.of(bound["observed"], [0, 1], study.y, study.levels, study.level)
            models[study.request.outcome] = ("observed", seen)
        return models

    def check(self, threat: Threat, others: Collection[Threat]) -> None:
        if isinstance(threat, Confounding) and self.study.method == "gcomp":
            raise ValueError(
                "Confounding acts on the weights, and g-computation has none, so its curve would "
                "be flat. Use method='tmle', 'aipw' or 'ipw'."
            )
        super().check(threat, others)

    def covariates(self, column: str) -> list[str]:
        text = getattr(self.study.request, self._named[column][0])
        names = Formula(text, response=has_outcome(text)).predictors
        return [name for name in names if name != self.column]

    def without(
        self, kernel: Kernel, column: str, covariates: Collection[str]
    ) -> tuple["TreatmentThreats", Kernel]:
        assert isinstance(kernel, Composed)
        old = self.study
        texts = {k: getattr(old.request, k) for k in (self._named[column][0], "outcome_model")}
        reduced = {k: text and without_columns(text, covariates) for k, text in texts.items()}
        request = replace(old.request, **reduced)
        study = TreatmentStudy(request, old.frame, old.method, old.population, old.weights)
        return TreatmentThreats(study), replace(kernel, models=study.models)
