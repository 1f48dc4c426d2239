"""Terrestrial surveys (after Będkowski and others, 2014): many dense stations, adjusted together."""
