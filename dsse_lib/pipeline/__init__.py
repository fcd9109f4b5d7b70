"""Runs the notebooks with papermill, and keeps what they produce."""
