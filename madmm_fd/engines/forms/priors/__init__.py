"""Gaussian priors on the controls, and solves with a cost that has one."""
