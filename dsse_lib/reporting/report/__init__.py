"""The report of a run: bounded summaries, the findings and plots made from them, and the page."""
