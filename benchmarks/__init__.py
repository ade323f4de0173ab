"""Accuracy, speed and memory studies. `python -m benchmarks` runs them."""
