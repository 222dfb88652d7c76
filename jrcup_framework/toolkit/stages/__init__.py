"""What the built-in estimators, refiners and localizers do with the other folders."""
