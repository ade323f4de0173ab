"""The measures that need only a table of runs."""
