"""The reader and writer of OpenDSS models."""
