"""Registering a scan against the local map, and searching where that fails."""
