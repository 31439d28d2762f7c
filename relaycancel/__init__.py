"""Sampled-data H∞ echo cancelers, from a station's spec to verified C and HDL."""
