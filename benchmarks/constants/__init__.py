"""Studies that derive the constants which were chosen by simulation."""
