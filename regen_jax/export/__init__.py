"""An estimator as C: a header, a source file and a self-test.

Start with `writing`. The estimator is not written a second time: `step` traces what `fit` does with
one sample, and `kernels.c` translates that. `trial` runs `fit` for the results in `self_test`, and
for `doubts`, which sees whether float is enough.
"""

from .writing import export_c

__all__ = ["export_c"]
