"""Simulated campaigns on a table of experiments that have already been measured."""
