"""The definition of a model's path, and step functions made up at random."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random


def scanned(init, step, key, n):
    """`Model(init, step).sample(key, n)`, from `jax.random` and `lax.scan` alone."""
    init_key, noise_key = random.fold_in(key, 0), random.fold_in(key, 1)
    keys = jax.vmap(lambda i: random.fold_in(noise_key, i))(jnp.arange(n, dtype=np.uint32))
    _, outputs = lax.scan(step, init(init_key), keys)
    return jax.tree.map(lambda output: jnp.moveaxis(output, 0, -1), outputs)


@jax.custom_jvp
def noisy(x, key):
    """A draw inside a custom rule, whose stated slope of 3 is not its own."""
    return x + random.uniform(key, jnp.shape(x))


@noisy.defjvp
def _(primals, tangents):
    return noisy(*primals), 3 * tangents[0]


# Each takes a key and a vector, which may come from the state, and gives a vector of that length.
DRAWS = [
    lambda k, x: random.normal(k, x.shape),
    lambda k, x: random.normal(k, dtype=np.float32) * x,
    lambda k, x: random.exponential(k) / (1 + x**2),
    lambda k, x: random.uniform(k, (2, len(x)), minval=-(x**2)).T.sum(1),
    lambda k, x: random.bernoulli(k, jax.nn.sigmoid(x)),
    lambda k, x: x.at[random.categorical(k, x)].add(1),
    lambda k, x: x.at[random.randint(k, (), -9, 9)].set(2),
    lambda k, x: x.at[random.randint(k, (), -9, 9)].add(1, mode="clip"),
    lambda k, x: x[random.randint(k, x.shape, 0, len(x))],
    lambda k, x: x + random.poisson(k, 3.0),
    lambda k, x: x - random.poisson(k, 1 + x[0] ** 2),
    lambda k, x: jax.vmap(random.laplace)(random.split(k, len(x))),
    lambda k, x: x + random.gumbel(random.split(k, (2, 3))[1, 2]),
    lambda k, x: x + random.uniform(random.split(k, 3)[(x[0] > 0).astype(int)]),
    lambda k, x: random.logistic(random.fold_in(k, jnp.argmax(x)), x.shape),
    lambda k, x: jax.vmap(lambda i: random.uniform(random.fold_in(k, i)))(jnp.arange(len(x))),
    lambda k, x: random.bits(k, x.shape, np.uint8) / 64,
    lambda k, x: x + lax.bitcast_convert_type(random.bits(k, (4,), np.uint8), np.uint32) % 3,
    lambda k, x: x * random.uniform(random.wrap_key_data(random.key_data(k)[::-1])),
    lambda k, x: random.permutation(k, x),
    lambda k, x: noisy(x, k),
    lambda k, x: jax.checkpoint(lambda x: x * random.normal(k))(x),
    lambda k, x: lax.cond(x[0] > 0, lambda: random.normal(k, x.shape), lambda: x),
    lambda k, x: lax.scan(lambda x, k: (x + random.uniform(k), None), x, random.split(k))[0],
]
# Each takes two vectors.
MIXES = [
    lambda x, y: x * y,
    lambda x, y: jnp.where(x > 0.3 * y + 0.01, x, -y),
    lambda x, y: jnp.concatenate([x[1:], y[:1]]),
    lambda x, y: jnp.stack([x, y]).reshape(-1)[::2],
    lambda x, y: x[::-1] - y.mean(),
    lambda x, y: jnp.outer(x, y).max(0),
    lambda x, y: jnp.cumsum(x) / len(x) + jnp.sort(y),
    lambda x, y: np.tri(len(x), dtype=np.float32) @ x / len(x) + y,
    lambda x, y: jax.nn.softplus(x) - jnp.clip(y, -0.5, 0.5),
]


def generated(seed, draws, size):
    """`init` and `step` of a model that uses the numbered `DRAWS` on vectors of that size.

    Its state contracts, so that rounding does not grow along a path.
    """

    def init(key):
        return {"x": jnp.linspace(-1, 1.1, size), "count": 0, "total": 0}

    def step(state, key):
        rng = np.random.default_rng(seed)
        values = [state["x"], jnp.linspace(0.1, 0.9, size)]

        def pick():
            return values[rng.integers(len(values))]

        for number in draws:
            key, own = random.split(key)
            draw = jax.jit(DRAWS[number]) if rng.random() < 0.3 else DRAWS[number]
            values.append(draw(own, pick()).astype(float))
            values.append(jnp.tanh(MIXES[rng.integers(len(MIXES))](values[-1], pick())))
        x = 0.2 * state["x"] + 0.1 * sum(values[3::2]) / len(draws)
        new = {"x": x, "count": state["count"] + 1, "total": state["total"] + x[0]}
        return new, (values[2:], state, 7)

    return init, step
