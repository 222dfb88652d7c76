"""Scenarios, and the captures made from them."""
