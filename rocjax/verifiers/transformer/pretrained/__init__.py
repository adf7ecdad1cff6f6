"""A model as transformers stores it: its files, its config and its weights."""
