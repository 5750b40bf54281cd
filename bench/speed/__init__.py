"""Timed jobs. Each module lists its `Job` classes in `JOBS`."""
