"""What `configure` needs to know of the process: its cores, Slurm, XLA's flags and JAX's cache.

Start with `cores`. None of these modules starts JAX's backend.
"""
