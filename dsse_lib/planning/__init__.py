"""Whom to poll, where to put a sensor, and how many bits to send."""
