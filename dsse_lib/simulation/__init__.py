"""Simulated truth and readings: load profiles, scenarios, meters and the papers' set-ups."""
