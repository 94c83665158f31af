"""The `regen-jax` command."""
