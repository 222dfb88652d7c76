"""The stages of `auto`, `ml` and `multipath`, and the moves that their choice of model is offered."""
