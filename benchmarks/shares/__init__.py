"""Shapley effects and totals on tables whose columns depend on each other."""
