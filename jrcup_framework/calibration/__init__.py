"""Learning what stays fixed over many captures."""
