"""Seconds a step of the models from the field under JAX's `jit` and `vmap`, in double precision, as JSON."""

import json
import time

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

PATHS, TURNS = 4096, 50
REACTIONS = np.array(
    [
        (-1, -1, 1, 0, 0, 0),
        (1, 1, -1, 0, 0, 0),
        (1, 0, -1, 0, 1, 0),
        (0, 0, 0, -1, -1, 1),
        (0, 0, 0, 1, 1, -1),
        (0, 1, 0, 1, 0, -1),
    ]
)
SIZES, LIFETIMES = np.repeat([3, 5], [4, 6]), np.repeat([2000.0, 6000.0], [4, 6])
HEIGHTS, MIDDLES = np.array([3.0, -3.0, -5.0, -5.0]), np.array([(0, 1 / 3), (0, 5 / 3), (1, 0), (-1, 0)])


def gillespie(rates, moves):
    def step(state, key):
        (x, clock), (first, second) = state, jax.random.uniform(key, (2,))
        sums = jnp.cumsum(rates(x))
        return x + jnp.asarray(moves)[jnp.sum(sums <= first * sums[-1])], clock - jnp.log1p(-second) / sums[
            -1
        ]

    return step


def futile_rates(x):
    return jnp.array([x[0] * x[1], x[2], 0.1 * x[2], x[3] * x[4], x[5], 0.1 * x[5]])


def database_rates(down):
    return jnp.concatenate(
        ((SIZES - down) / LIFETIMES, (jnp.arange(10) == jnp.argmax(down > 0)) & down.any())
    )


def two_channels(place, key):
    offsets = place - MIDDLES
    gradient = 0.8 * offsets[0] ** 3 - 2 * (HEIGHTS * jnp.exp(-(offsets**2).sum(axis=1))) @ offsets
    return place - 0.05 * gradient + np.sqrt(0.1 / 8.67) * jax.random.normal(key, (2,))


def lorenz(x, key):
    def velocity(x):
        return jnp.roll(x, 1) * (jnp.roll(x, -1) - jnp.roll(x, 2)) + 64 - x

    k1 = velocity(x)
    k2 = velocity(x + 0.0025 * k1)
    k3 = velocity(x + 0.0025 * k2)
    return (
        x + 0.005 / 6 * (k1 + 2 * (k2 + k3) + velocity(x + 0.005 * k3)) + 0.01 * jax.random.normal(key, (32,))
    )


def seconds_a_step(step, start):
    def path(key):
        return jax.lax.scan(lambda x, key: (step(x, key), None), start, jax.random.split(key, TURNS))[0]

    paths, keys, times = jax.jit(jax.vmap(path)), jax.random.split(jax.random.key(1), PATHS), []
    for _ in range(4):
        began = time.process_time()  # of all its threads
        jax.block_until_ready(paths(keys))
        times.append(time.process_time() - began)
    return min(times) / (PATHS * TURNS)


if __name__ == "__main__":
    one_more = np.eye(10, dtype=int)
    models = {
        "futile-cycle": (gillespie(futile_rates, REACTIONS), (np.array([1, 50, 0, 1, 50, 0]), 0.0)),
        "database": (gillespie(database_rates, np.vstack([one_more, -one_more])), (np.zeros(10, int), 0.0)),
        "lorenz": (lorenz, np.sin(np.arange(32.0) ** 2)),
        "two-channels": (two_channels, np.array([-0.9, 0.0])),
    }
    print(json.dumps({name: seconds_a_step(*model) for name, model in models.items()}))
