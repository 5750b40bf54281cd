"""Inference as transformations of an estimator. Private; nothing here knows a method."""
