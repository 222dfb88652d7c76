"""Plots, tables, maps and the HTML page."""
