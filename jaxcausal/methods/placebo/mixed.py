"""The maximum of the cohorts' exact likelihood: a bivariate generalised linear mixed model."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime.lanes import only_if
from ...runtime.safe import detached
from ...runtime.status import Status, fail_if, first_failure
from ...solvers.implicit import attach
from . import bivariate_search as search
from . import quadrature
from .bivariate import BivariateFit, Studies, fit_bivariate
from .quadrature import Counted

_NOISE = 1e-6  # the nodes move with the point, so the score is not quite the likelihood's slope
_CLEAR = 3.0  # standard errors between the residual's standard deviation and 0


def fit_counts(counts: Counted, studies: Studies, correlation: Array | None) -> BivariateFit:
    """As `fit_bivariate`, but differentiable in the weights and the counts alone.

    `studies` has the weights, and the same counts on the link's scale.

    The search starts from the highest maximum of the normal approximation, which is far cheaper
    to find. It tries one more start where the residual is hard to tell from 0, and several where
    the cohorts differ little beyond sampling error.
    """
    weights = studies.weights
    objective = search.Objective(_derivatives, *detached(((counts, weights), correlation)), _NOISE)
    studies, fixed = detached((studies, correlation))
    rough = fit_bivariate(studies, fixed).moments
    variances = jnp.stack([studies.var_u, studies.var_v])
    # The boundary is stationary, so the start is moved a little inside it.
    inside = rough[2:4] ** 2 + variances.min(axis=1) / 8
    start = search.point_at(rough[:2], jnp.stack([inside[0], rough[5], inside[1]]), fixed)
    top = search.newton(start, objective, search.STEPS)
    spread = search.between_at(top.point[2:], fixed)[::2]
    clear = (spread > variances @ studies.weights / studies.weights.sum()).all()
    thorough = ~(top.solved & clear)
    near_boundary = (top.point[4] ** 2 < _CLEAR**2 * top.inverse[4, 4]) & (fixed is None)
    top = only_if(thorough | near_boundary, _restarted, top, (objective, thorough))
    top = search.finished(top, variances.min(), fixed)

    def loss(point: Array) -> Array:
        return -weights @ quadrature.loglik(_cholesky(point, correlation), counts)

    slopes = jax.jacfwd(search.moments_at)(top.point, correlation)
    _, scores, information = quadrature.derivatives(_cholesky(top.point, fixed), counts)
    return BivariateFit(
        search.moments_at(attach(jax.grad(loss), top.point, top.inverse), correlation),
        slopes @ top.inverse @ slopes.T,
        top.loglik + weights @ quadrature.constant(counts),
        first_failure(
            fail_if(counts.events @ weights == 0, Status.NO_EVENTS),
            fail_if(~top.solved, Status.NOT_CONVERGED),
        ),
        top.steps,
        jnp.stack([scores[0], scores[1], information[0, 0], information[0, 1]]),
    )


def _restarted(top: search.Search, given: tuple[search.Objective, Array]) -> search.Search:
    """There may be one local maximum with no residual and another with some. Seek the other."""
    objective, thorough = given
    share = jnp.where(jnp.abs(top.point[4]) < 1e-3, 0.5, 0.01)
    other = top.point.at[4].set(share * jnp.hypot(*top.point[3:]))
    starts = jnp.vstack([other, search.further_starts(top, objective.correlation)])
    count = jnp.where(thorough, len(starts), 1)
    return lax.fori_loop(0, count, lambda k, best: search.higher(best, starts[k], objective), top)


def _cholesky(point: Array, correlation: Array | None) -> Array:
    """The search's point as the quadrature takes it."""
    if correlation is None:
        return point
    correlation = detached(correlation)
    sd_marker, sd_outcome = point[2:4] ** 2
    root = [sd_marker, correlation * sd_outcome, jnp.sqrt(1 - correlation**2) * sd_outcome]
    return jnp.append(point[:2], jnp.stack(root))


@jax.jit  # traced once for the several loops
def _derivatives(
    point: Array, data: tuple[Counted, Array], correlation: Array | None
) -> tuple[Array, ...]:
    counts, weights = data
    parts = quadrature.derivatives(_cholesky(point, correlation), counts)
    loglik, score, information = ((part * weights).sum(axis=-1) for part in parts)
    if correlation is not None:
        score, information = search.carried_back(
            lambda point: _cholesky(point, correlation), point, score, information, correlation
        )
    return loglik, score, information
