"""Studies of rows that are no plain random sample."""
