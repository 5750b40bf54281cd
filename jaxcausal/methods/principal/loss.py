"""Minus the log-likelihood for given weights, and the derivatives of its minimum."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.linalg import invert_as_positive
from .likelihood import Model
from .tiles import Tiles

FLAT_ABOVE = 1e3  # the variance of a log odds ratio about which the data say nothing


class Curvature(NamedTuple):
    inverse: Array  # of the Hessian, made positive definite
    cross: Array  # the gradient's derivatives in the assumptions
    convex: Array  # whether the Hessian already was, but for flat directions


class Loss(eqx.Module):
    """Its methods give the loss and its gradient, each in one of `Model`'s ways."""

    model: Model
    tiles: Tiles
    weights: Array
    assumptions: Array  # factor_effect and outcome_censoring
    held: tuple[Array, Array] | None = None  # a unit vector, and where theta is held along it

    def at_once(self, theta: Array) -> tuple[Array, Array]:
        return self._holding(self.model.at_once, theta)

    def by_tile(self, theta: Array) -> tuple[Array, Array]:
        return self._holding(self.model.by_tile, theta, False)

    def lean(self, theta: Array) -> tuple[Array, Array]:
        return self._holding(self.model.by_tile, theta, True)

    def curved(self, theta: Array, way: Callable = by_tile) -> tuple[Array, Array, Curvature]:
        """With the second derivatives too, by autodiff."""

        def gradient(both: Array) -> tuple[Array, tuple[Array, Array]]:
            loss, slopes = way(replace(self, assumptions=both[len(theta) :]), both[: len(theta)])
            return slopes, (loss, slopes)

        jacobian, (loss, slopes) = jax.jacfwd(gradient, has_aux=True)(
            jnp.append(theta, self.assumptions)
        )
        hessian, cross = jnp.split(jacobian, [len(theta)], axis=1)
        inverse, lowest = invert_as_positive(hessian, 1e-11 + 1e-15 * jnp.abs(hessian).max())
        return loss, slopes, Curvature(inverse, cross, lowest > -1 / FLAT_ABOVE)

    def _holding(self, way: Callable, theta: Array, *options: bool) -> tuple[Array, Array]:
        given = (self.tiles, self.weights, self.assumptions, *options)
        if self.held is None:
            return way(theta, *given)
        axis, value = self.held
        excess = axis @ theta - value  # it has no effect, so a parabola keeps it from drifting
        loss, gradient = way(theta - excess * axis, *given)
        return loss + excess**2 / 2, gradient + (excess - axis @ gradient) * axis


@jax.custom_jvp
def minimum(loss: Loss, theta: Array, known: Curvature) -> Array:
    """`theta`, which minimises the loss, with its derivatives in the weights and assumptions.

    This is `numerics.implicit.attach` with the solver's last second derivatives put to use, which
    saves a quarter of the time to compile. It too has both modes and any order.
    """
    return theta


@minimum.defjvp
def _minimum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    loss, change, theta = primals[0], tangents[0], minimum(*primals)
    inverse, cross, _ = _curvature(loss, theta, primals[2])
    push = replace(loss, weights=change.weights).at_once(theta)[1]  # it is linear in the weights
    return theta, -inverse @ (push + cross @ change.assumptions)


@jax.custom_jvp
def _curvature(loss: Loss, theta: Array, known: Curvature) -> Curvature:
    return known


@_curvature.defjvp
def _curvature_jvp(primals: tuple, tangents: tuple) -> tuple[Curvature, Curvature]:
    return jax.jvp(
        lambda loss, theta: loss.curved(theta, Loss.at_once)[2], primals[:2], tangents[:2]
    )
