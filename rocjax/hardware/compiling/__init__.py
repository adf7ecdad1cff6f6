"""Compiles a run for an accelerator that is not there, to tell whether it will fit."""
