"""The noise, the likelihood of any rays under any effects, and its fit."""
