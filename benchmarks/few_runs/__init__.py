"""Total effects through a surrogate: errors, intervals, fixing and speed."""
