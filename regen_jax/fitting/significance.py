"""The levels of evidence and of rounding that every test on a fit shares."""

# Distances in standard deviations, each with the chance that normal noise goes further.
SUGGESTIVE = 2.0
"""1 in 22. Enough for a remark, where a false alarm changes no value."""
SIGNIFICANT = 3.0
"""1 in 370. For one test that was chosen before the data were seen."""
SEARCHED = 4.0
"""1 in 16,000. For the best of the many models or dead times that a search has tried."""
CERTAIN = 5.0
"""1 in 1.7 million. For a test that is made on every row, or that changes the method."""

EVIDENCE = SEARCHED**2
"""The χ² by which a model with one more unknown must fit better, to be preferred."""

# On a long record the least flaw is significant, so an alternative model must also matter. These
# are shares of the squared misfit that it may leave.
BETTER = 0.8
"""A tenth off the RMS misfit. For a choice between models that are equally plausible."""
MUCH_BETTER = 0.5
"""It explains as much as it leaves. For a model that is implausible, such as an unstable one."""
BEYOND_DOUBT = 0.3
"""Needs no test of significance: even slow noise hardly ever lets a model explain so much."""

ROUNDING = 1e-12
"""The relative error that a short calculation may leave, some thousands of a float's steps."""
NEGLIGIBLE = 1e-9
"""The relative error that a filter or a solver may leave, after a long or ill-conditioned run."""
UNRESOLVED = 1e-6
"""A share of a step, a record or a signal that is finer than any log's clock or sensor."""
