"""Each proposes starts for one cause. None scores itself, and none knows of another."""
