"""The signal: a link's samples, and any rays under any effects as sums of outer products."""
