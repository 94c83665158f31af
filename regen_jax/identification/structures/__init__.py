"""The kinds of model. Each estimates its values from a record, and says how to check the fit.

Start with `base`, the interface. `choosing` builds the kind that the `options` name. A `system` is
simulated. The others are each a `regression`, over which an estimator `passes`: `linear`, the
simplest, which shares `columns` with `arx`, and then `transfer` and `equation`. `pass_outcome`
reports such a pass, and `diagnosis` says why one of its values is not identified.
"""
