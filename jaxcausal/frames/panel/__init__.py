"""Long data, a row for each subject and visit: the panel, its conditions and its regimes."""
