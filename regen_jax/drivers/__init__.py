"""The loops that run an estimator. Each works with any chain of stages."""
