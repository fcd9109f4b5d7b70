"""Metrics, plots, and the saving of figures and tables."""
