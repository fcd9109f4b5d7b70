"""Feeders, the AC power flow and its linear models."""
