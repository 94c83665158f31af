"""`regen-jax fit`.

Start with `command`, which declares the options. `whole` fits a complete log, and `follow` a
stream.
"""
