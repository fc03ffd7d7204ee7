"""The public `Study` class, in study.py, and the parts to which it hands its work."""
