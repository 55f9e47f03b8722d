"""Checks, units, devices, numerics and files. Nothing here knows of fading."""
