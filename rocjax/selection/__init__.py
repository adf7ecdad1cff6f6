"""The selection rules that can be deployed: their definitions, their values and the best of them.

The report, the plan and the sampler all take their rules from here.
"""
