from ..reports.scene_plot import plot_fix  # noqa: F401
