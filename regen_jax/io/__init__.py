"""Files: logs, scenarios, estimators, saved states and results."""
