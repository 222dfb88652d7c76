from ..reports.results import Results, load_results  # noqa: F401
