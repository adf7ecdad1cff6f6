"""Plumbing that knows nothing of verifiers: files, settings, processes and devices."""
