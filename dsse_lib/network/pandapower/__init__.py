"""The reader and writer of pandapower nets."""
