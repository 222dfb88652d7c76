"""Released names that the stages no longer use. They translate to the one signal, likelihood and noise."""
