"""The search of the samples for paths."""
