"""Dictionaries of paths, from which the field's usual estimators are built."""
