"""Saving maps and results, and opening them again."""
