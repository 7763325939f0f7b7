"""Results in words: every sentence and table, for the terminal, the notebook and the page."""
