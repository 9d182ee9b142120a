"""What watches a run: the callback, the history, the progress display, the checkpoint."""
