"""The selection rules that can be deployed, their values, the planner and its plans.

The report and the sampler take their rules from here.
"""
