"""The kinds of model. Each makes a regression of a record, and says how to check the fit.

Start with `base`, the interface, and then `linear`, the simplest kind. It shares `columns` with
`arx`. The others are `transfer` and `equation`. `choosing` builds the one that the `options` name,
and `passes` runs an estimator over its regression. A new kind needs a `Structure`, a `Regression`
and an entry in `choosing`.
"""
