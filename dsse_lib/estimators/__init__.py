"""The estimation methods, one module each, behind one interface."""
