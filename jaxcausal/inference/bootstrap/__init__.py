"""Resampling the units, refitting, and the intervals that the replicates give."""
