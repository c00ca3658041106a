"""The steps on the surrogate between two exact passes, as one graph."""

from typing import NamedTuple

from ..graph import Tensor, graph, tf
from ..model.objective import Unknowns
from ..model.prior import Prior
from ..model.surrogate import apply
from ..model.terms import Basis


class Problem(NamedTuple):
    """The surrogate of an objective, and the limits on a step."""

    transfer: Tensor
    bound: Tensor
    weight: Tensor
    """These three are the `Surrogate`'s."""

    damping: Tensor
    """The factor by which it is made stiffer."""

    descent: Tensor
    """`Evaluation.descent`, where the steps start."""

    prior: Prior
    basis: Basis
    precision: Tensor
    term_steps: Tensor
    """These three are the `Terms`'."""

    sharpening: Tensor
    """The most that the unsharp mask may have at each pixel."""

    noise: Tensor
    """Of the frames' mean, for one latent pixel."""

    clip: Tensor
    """The largest factor by which a step changes the root of a pixel."""

    momentum: Tensor
    """The most that Nesterov's factor may reach."""


class Trajectory(NamedTuple):
    """Where the steps have led, with what their momentum needs."""

    state: Unknowns
    previous: Unknowns
    age: int
    """The steps since the momentum was last stopped."""


@graph
def take_steps(problem: Problem, start: Trajectory, count: Tensor) -> tuple[Unknowns, Unknowns]:
    """Take Nesterov steps, each scaled by the paper's majorizer. Return the last two states."""
    prior = problem.prior
    basis = problem.basis
    weight = problem.weight * problem.damping
    smooth = tf.square(start.state.root)
    diagonal = prior.diagonal()
    cost = prior.flux_cost + diagonal
    # The small constant stops rounding noise from driving pixels that no frame sees.
    curvature = 0.7 * apply(smooth, problem.bound, weight) + 1e-3 * tf.reduce_max(weight) * problem.noise
    blurred = apply(smooth, problem.transfer, weight)
    # A mask lifts the finest structure 8 times its amount, and only the data's curvature is blurred.
    own = tf.abs(cost - problem.descent) + diagonal
    sharpening = tf.minimum(tf.maximum(blurred, curvature) / (4 * own), problem.sharpening)
    # The cost is in the target to spare an addition, but the points do not pay it.
    target = problem.descent + blurred - cost
    unpaid = basis.project(cost)
    floor = tf.sqrt(1e-6 * problem.noise)

    def step(age: Tensor, state: Unknowns, previous: Unknowns) -> tuple[Tensor, Unknowns, Unknowns]:
        momentum = tf.minimum(tf.cast(age, tf.float32) / tf.cast(age + 2, tf.float32), problem.momentum)
        low = tf.maximum(state.root * (1 / problem.clip), floor)
        root = tf.maximum(state.root + momentum * (state.root - previous.root), low)
        terms = state.terms + momentum * (state.terms - previous.terms)
        # The target holds the points as they were, so that bright ones cost no precision.
        blurred = apply(basis.added_to(tf.square(root), terms - start.state.terms), problem.transfer, weight)
        slope = blurred - target
        term_gradient = basis.project(slope) - unpaid + problem.precision * terms
        terms -= tf.squeeze(tf.matmul(tf.expand_dims(term_gradient, 1), problem.term_steps), 1)
        shared = tf.maximum(blurred, curvature)
        scale = tf.add_n([shared, shared, tf.abs(slope), diagonal])
        change = _sharpened(root * slope - prior.pull(root), root, scale, sharpening)
        root = tf.maximum(tf.minimum(root - change, state.root * problem.clip), low)
        return age + 1, Unknowns(root, terms), state

    end = start.age + count
    first = start.age, start.state, start.previous
    return tuple(tf.while_loop(lambda age, *_: age < end, step, first, parallel_iterations=1)[1:])


def _sharpened(gradient: Tensor, root: Tensor, scale: Tensor, amount: Tensor) -> Tensor:
    """Return the step ``gradient / scale``, with the relative changes of neighbours pulled apart.

    The majorizer's step is right for a source's flux, but the PSF hides fine structure, which therefore
    creeps. An unsharp mask makes up for part of that. It leaves a change of all light by one factor alone.
    """
    inertia = scale * root
    relative = gradient / inertia
    mass = amount * inertia * root
    # The fainter pixel limits a link, so that no pixel is thrown about by a bright neighbour.
    flows = [
        tf.minimum(mass, tf.roll(mass, 1, axis)) * (relative - tf.roll(relative, 1, axis)) for axis in (0, 1)
    ]
    outflow = flows[0] + flows[1] - tf.roll(flows[0], -1, 0) - tf.roll(flows[1], -1, 1)
    return relative * root + outflow / inertia
