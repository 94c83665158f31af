"""Scenario files: a family of problems or plants, an estimator and the run's settings, as TOML.

Start with `scenario`. `registry` lists the names by which a file refers to signals and stages. The
bundled scenarios lie beside the code, and `bundled` finds them without loading JAX.
"""
