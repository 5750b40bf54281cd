"""DataFrames to checked arrays. Private; nothing here is statistics."""
