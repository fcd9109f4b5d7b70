"""The parts of the report's opening, which `actions` puts in order."""
