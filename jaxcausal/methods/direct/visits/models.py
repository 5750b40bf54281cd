"""How users describe the marginal structural model."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ....models.glm.visit_model import VisitModel


@dataclass(frozen=True)
class HazardModel:
    """The marginal structural model: a logistic model for the event at each visit at risk.

    Args:
        formula: Such as "hiv ~ visit + C(site) + past_mean(condom)". It may use the visit, the arm,
            the columns that the regimes set, and baseline covariates. It is run as code.
        by: Columns that split the rows into strata with a model each, such as ["arm", "condom"].
        where: The rows to fit, such as "sex == 1". It must hold under every regime.
    """

    formula: str
    _: KW_ONLY
    by: str | Sequence[str] = ()
    where: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "by", self._parse().by)

    def _parse(self) -> VisitModel:
        return VisitModel.parse(self.formula, self.by, self.where, controlled=True)
