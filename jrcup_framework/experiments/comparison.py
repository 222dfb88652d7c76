from ..reports.comparison import compare  # noqa: F401
