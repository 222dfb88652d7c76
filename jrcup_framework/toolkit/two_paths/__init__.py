"""The paper's problem of two plane paths: a search that reaches far into the noise, and a fast fit."""
