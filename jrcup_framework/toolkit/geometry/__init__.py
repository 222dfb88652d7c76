"""From paths to scenes."""
