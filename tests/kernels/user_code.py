"""A wide sample of what a stage of a user's own might compute."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular


def what_a_user_might_write(given):
    a, x, i = given
    square, stack = a @ a.T + jnp.eye(4), jnp.stack([a, a * a])
    lower, small = jnp.linalg.cholesky(square), jnp.tanh(x)
    functions = "sin cos tan sinh cosh arctan arcsin arccos arcsinh arctanh exp2 expm1 log1p cbrt"
    return {
        "functions": [getattr(jnp, name)(small) for name in functions.split()],
        "more": [jax.nn.sigmoid(x), jax.nn.softmax(x), lax.erf(x), lax.rsqrt(1 + x * x), x**-2],
        "of two": [jnp.arctan2(x, small), jnp.hypot(x, 1), 2.0**x, x % 0.3, jnp.polyval(x, small)],
        "solving": [jnp.linalg.solve(a + 3 * jnp.eye(4)[::-1], x), jnp.linalg.inv(square)],
        "factors": [lower, jnp.linalg.det(a), solve_triangular(lower, a, trans=1, lower=True)],
        "from the right": [
            lax.linalg.triangular_solve(lower, a, lower=True, transpose_a=t) for t in (False, True)
        ],
        "products": [jnp.einsum("bij,bkj->bik", stack, stack), jnp.outer(x, x), jnp.trace(a)],
        "order": [jnp.sort(a, 0), jnp.argsort(jnp.round(a)), jnp.median(x), a.argmin(1)],
        "running": [a.cumsum(1), lax.cummax(x, reverse=True), x.cumprod()],
        "tables": [jnp.interp(x, np.arange(5.0) - 2, np.arange(5.0) ** 2), jnp.tile(x, (2, 2))],
        "reading": [a[i], a[:, i], x.at[i].get(mode="fill", fill_value=7), a[i[0], 1:3]],
        "writing": [x.at[i].add(1.0), a.at[i[0]].set(x), a.at[i, i].max(0.0, mode="clip")],
        "windows": [
            lax.dynamic_slice(a, i[:2], (2, 3)),
            lax.dynamic_update_slice(a, a[:2, :2] * 2, i[1:]),
            jnp.take_along_axis(a, jnp.argsort(a, 1), 1),
        ],
        "shapes": [lax.pad(a, 9.0, [(1, -1, 1), (-1, 2, 0)]), a.T.reshape(2, 8), x[:0].sum()],
        "switch": lax.switch(i[0], [jnp.sin, jnp.cos, lambda v: v[::-1]], x),
        "backwards": lax.scan(lambda c, r: ((c[1], c[0] * r), c[0]), (x, small), a, reverse=True),
        "search": lax.while_loop(
            lambda c: (c[0] <= 3) & (c[1].max() > 0.1), lambda c: (c[0] + 1, c[1] / 2), (1, x)
        ),
        "counted": lax.fori_loop(jnp.int32(1), jnp.int32(4), lambda k, v: v + a[k], x),
        "slope": jax.grad(lambda v: jnp.linalg.norm(a @ v))(x),
    }
