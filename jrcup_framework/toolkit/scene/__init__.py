"""From paths to scenes, and the verdict on them."""
