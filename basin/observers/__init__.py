"""What watches a run: the callback, the history and the progress display."""
