"""Scans and clouds, and what is computed from one of them alone."""
