"""Evaluation on workers that basin does not own: Dask's, or any joblib backend's."""
