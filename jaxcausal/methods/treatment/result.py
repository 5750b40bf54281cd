"""The fit of a treatment's effect: a `Fit` with figures of its weights."""

from ...compose.weighting import WeightedFit


class TreatmentEffectFit(WeightedFit):
    """What `treatment_effect` returns.

    `diagnostics` adds `method`; `weights` and `propensity` by row; `weight_summary`, `truncated`
    and `effective_sample_size`; `weights_by_level`, `positivity` and `balance` by subgroup and
    level; `models`; and `outcomes_missing`, with `probability_observed` by row if there are any.
    """
