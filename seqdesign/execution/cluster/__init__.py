"""Runs as jobs of a batch scheduler, through dask-jobqueue."""
