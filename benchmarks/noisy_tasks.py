"""Noisy models to train: gymnax's control tasks, and a classifier on minibatches."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Layers = list[tuple[Array, Array]]


class Task(NamedTuple):
    loss: Callable[[Layers, Array], Array]
    """Of one episode or minibatch."""
    sizes: tuple[int, ...]
    evaluations: int

    def start(self, seed: int) -> Layers:
        """LeCun's normal weights, as Flax draws them, and zero biases."""
        generator = np.random.default_rng(seed)
        return [
            (
                jnp.asarray(generator.normal(size=shape) / shape[0] ** 0.5, np.float32),
                jnp.zeros(shape[1], np.float32),
            )
            for shape in itertools.pairwise(self.sizes)
        ]

    def truth(self, layers: Layers, draws: int = 2000) -> tuple[float, float]:
        """The mean loss on fresh draws, and its standard error."""
        losses = np.asarray(
            _losses(self.loss, layers, jax.random.split(jax.random.key(2**31), draws))
        )
        return float(losses.mean()), float(losses.std(ddof=1) / draws**0.5)


@functools.partial(jax.jit, static_argnums=0)
def _losses(loss: Callable[[Layers, Array], Array], layers: Layers, keys: Array) -> Array:
    return jax.vmap(loss, (None, 0))(layers, keys)


def network(layers: Layers, inputs: Array) -> Array:
    for weights, biases in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + biases)
    return inputs @ layers[-1][0] + layers[-1][1]


def control(name: str, hidden: tuple[int, ...], evaluations: int) -> Task:
    """The loss is minus an episode's return."""
    import gymnax

    world, rules = gymnax.make(name)
    actions = world.action_space(rules)
    discrete = hasattr(actions, "n")

    def loss(layers: Layers, key: Array) -> Array:
        def act(carry: tuple, _: None) -> tuple[tuple, Array]:
            seen, state, alive = carry
            output = network(layers, seen)
            action = output.argmax() if discrete else actions.high * jnp.tanh(output)
            # These worlds draw only their first state, so one key serves every step.
            seen, state, reward, done, *_ = world.step_env(key, state, action, rules)
            return (seen, state, alive & ~done), jnp.where(alive, reward.sum(), 0)

        first = *world.reset_env(key, rules), jnp.array(True)
        return -jax.lax.scan(act, first, length=rules.max_steps_in_episode)[1].sum()

    inputs = world.observation_space(rules).shape[0]
    return Task(loss, (inputs, *hidden, actions.n if discrete else 1), evaluations)


def digits(batch: int = 64, hidden: int = 32, evaluations: int = 20_000) -> Task:
    """Cross-entropy on scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak)."""
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    images, classes = jnp.asarray(pixels / 16, np.float32), jnp.asarray(labels)

    def loss(layers: Layers, key: Array) -> Array:
        rows = jax.random.randint(key, (batch,), 0, len(images))
        chances = jax.nn.log_softmax(network(layers, images[rows]))
        return -jnp.take_along_axis(chances, classes[rows, None], axis=1).mean()

    return Task(loss, (64, hidden, 10), evaluations)


TASKS = {
    "CartPole": functools.partial(control, "CartPole-v1", (16,), 6400),
    "Pendulum": functools.partial(control, "Pendulum-v1", (32,), 19_200),
    "Pendulum, large": functools.partial(control, "Pendulum-v1", (32, 32), 19_200),
    "Acrobot": functools.partial(control, "Acrobot-v1", (16,), 6400),
    "digits": digits,
}


def evosax_trainer(task: Task, name: str, shared: bool) -> Callable[[int], Layers]:
    """A population of 64 and a deviation of 0.1; Open_ES has Adam at 0.02. It gives its mean."""
    import optax
    from evosax import algorithms

    options = {"optimizer": optax.adam(0.02), "std_schedule": optax.constant_schedule(0.1)}
    strategy = getattr(algorithms, name)(
        64, task.start(0), **(options if name == "Open_ES" else {})
    )
    params = strategy.default_params
    params = params if name == "Open_ES" else params.replace(std_init=0.1)

    def generation(state: object, key: Array) -> tuple[object, None]:
        asking, telling, noise = jax.random.split(key, 3)
        members, state = strategy.ask(asking, state, params)
        keys = noise if shared else jax.random.split(noise, 64)
        losses = jax.vmap(task.loss, (0, None if shared else 0))(members, keys)
        return strategy.tell(telling, members, losses, state, params)[0], None

    @jax.jit
    def train(start: Layers, key: Array) -> Layers:
        keys = jax.random.split(key, task.evaluations // 64)
        return strategy.get_mean(
            jax.lax.scan(generation, strategy.init(key, start, params), keys)[0]
        )

    return lambda seed: train(task.start(seed), jax.random.key(seed))
