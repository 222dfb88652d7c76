"""The one search for a path, over the axes of its signal."""
