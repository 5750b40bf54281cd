"""Minus the log-likelihood, with any prior, and the derivatives of its minimum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...solvers.linalg import invert_as_positive
from .likelihood import PartialLikelihood
from .tiles import Tiles

FLAT_ABOVE = 1e3  # the variance of a log odds ratio about which the data say nothing


class Curvature(NamedTuple):
    inverse: Array  # of the Hessian, made positive definite
    cross: Array  # the gradient's derivatives in the assumptions
    convex: Array  # whether the Hessian already was, but for flat directions


class Loss(NamedTuple):
    model: PartialLikelihood
    tiles: Tiles
    source: Array  # of the rows' weights
    assumptions: Array  # factor_effect and outcome_censoring
    scale: Array  # what the weights were multiplied by, and so the prior must be

    def gradient(self, theta: Array, span: Array) -> Array:
        """Of the loss of a span of the tiles."""
        slopes = self.model.by_tile(theta, self.tiles, self.source, self.assumptions, span)[1]
        return slopes + self.scale * self.model.precision * theta

    def curved(self, theta: Array, span: Array) -> tuple[Array, Array, Curvature]:
        """The loss of a span of the tiles, its gradient and, by autodiff, its curvature."""
        model, tiles, source = self[:3]
        return self._curved(lambda x, given: model.by_tile(x, tiles, source, given, span), theta)

    def curvature(self, theta: Array) -> Curvature:
        """Of all the tiles, in a way that can itself be differentiated in reverse."""
        model, tiles, source = self[:3]
        return self._curved(lambda x, given: (0, model.at_once(x, tiles, source, given)), theta)[2]

    def _curved(self, evaluate: Callable, theta: Array) -> tuple[Array, Array, Curvature]:
        def gradient(both: Array) -> tuple[Array, tuple[Array, Array]]:
            loss, slopes = evaluate(*jnp.split(both, [len(theta)]))
            return slopes, (loss, slopes)

        both = jnp.append(theta, self.assumptions)
        jacobian, (loss, slopes) = jax.jacfwd(gradient, has_aux=True)(both)
        hessian, cross = jnp.split(jacobian, [len(theta)], axis=1)
        precision, held = self.scale * self.model.precision, self.model.held
        loss, slopes = loss + precision @ theta**2 / 2, slopes + precision * theta
        free = jnp.eye(len(theta)) - jnp.outer(held, held)
        hessian = free @ (hessian + jnp.diag(precision)) @ free + jnp.outer(held, held)
        inverse, lowest = invert_as_positive(hessian, 1e-11 + 1e-15 * jnp.abs(hessian).max())
        return loss, free @ slopes, Curvature(inverse, cross, lowest > -1 / FLAT_ABOVE)


@jax.custom_jvp
def minimum(loss: Loss, theta: Array, known: Curvature) -> Array:
    """`theta`, which minimises the loss, with its derivatives in the weights and assumptions.

    This is `solvers.implicit.attach` with the solver's last second derivatives put to use, which
    compiles much faster. It too has both modes and any order.
    """
    return theta


@minimum.defjvp
def _minimum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    loss, change, theta = primals[0], tangents[0], minimum(*primals)
    inverse, cross, _ = _curvature(loss, theta, primals[2])
    # The gradient is linear in the weights.
    push = loss.model.at_once(theta, loss.tiles, change.source, loss.assumptions)
    return theta, -inverse @ (push + cross @ change.assumptions)


@jax.custom_jvp
def _curvature(loss: Loss, theta: Array, known: Curvature) -> Curvature:
    return known


@_curvature.defjvp
def _curvature_jvp(primals: tuple, tangents: tuple) -> tuple[Curvature, Curvature]:
    return jax.jvp(Loss.curvature, primals[:2], tangents[:2])
