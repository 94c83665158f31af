"""The `regen-jax` command.

Start with `main`, which lists the subcommands and sets the exit status. Each subcommand has its own
module, and imports JAX only when it runs, so that help is quick.
"""
