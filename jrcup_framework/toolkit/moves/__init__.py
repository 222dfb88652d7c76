"""The moves that the choice of model is offered: each changes a model, and comes with a cheap score."""
