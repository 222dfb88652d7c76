"""The noise, the likelihood, the choice of model and the verdict."""
