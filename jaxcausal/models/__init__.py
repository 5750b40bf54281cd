"""What is fitted inside estimators: regressions, risks over time, and weights."""
