"""The choice of model, and the way from candidates to fits and back."""
