"""Grids of runs, and their jobs."""
