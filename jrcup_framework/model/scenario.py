"""The released import path of `Scenario`, which now lives in `simulation`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    "jrcup_framework.simulation", submod_attrs={"scenario": ["Scenario"]}
)
