"""The built-in effects, one piece of physics a file."""
