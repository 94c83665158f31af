"""On-line estimation of θ in w = ψᵀθ, from data that excite the system only briefly.

The output w and the regressor ψ are measured, or made from a plant's signals by its `Equation`, and
the parameters θ are wanted. Call `configure` first, and take an estimator from `preset`. Then:

- `simulate` runs it on one `Problem` or `Plant`, which are made of `signals`.
- `monte_carlo` and `sweep` run it on many random problems, and `tune` improves its constants.
- `fit` and `Online` run it on samples. `identify` fits a model to a log from `read_log`.
- `plot` draws the result of any of these.
- `export_c` writes the estimator as C, for a microcontroller or a robot.

An `Estimator` is a chain of stages from `drem`, `generator` and `laws`. To write your own, see
`laws.AbstractLaw`, or `AbstractEstimator` for one that is no chain. The examples in all docstrings
start from:

    import numpy as np
    import jax, jax.numpy as jnp
    import regen_jax as rj
    rj.configure()

To read the code, start with `estimator`.
"""

import lazy_loader

__version__ = "0.3.0"

# The public names are listed in `__init__.pyi`. Each is imported on first use, so that
# `regen-jax --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
