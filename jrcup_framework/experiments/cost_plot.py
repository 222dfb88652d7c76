from ..reports.cost_plot import cost_surface  # noqa: F401
