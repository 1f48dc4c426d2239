"""Terrestrial surveys (after Będkowski and others, 2014): dense stations, adjusted together."""
