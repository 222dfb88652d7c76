"""Released import paths of names that now live in `reports`."""
