"""Plans, runs, stores and summarises a comparison. Nothing here draws."""
