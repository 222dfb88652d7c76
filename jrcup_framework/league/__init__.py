"""The standard benchmark: its tasks, and the league table of pipelines on them."""
