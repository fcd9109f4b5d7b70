"""The readings table, the files it comes from, and what each reading measures."""
