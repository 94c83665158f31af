"""Scenario files: a family of problems or plants, an estimator and the run's settings, as TOML.

Start with `scenario`. `families`, `plants` and `estimator_tables` read one table each, and `tables`
builds their signals and stages by the names in `registry`. `bundled` lists our own scenarios.
"""
