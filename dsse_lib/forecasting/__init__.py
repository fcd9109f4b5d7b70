"""Forecasts of load: vector autoregression and Gaussian processes."""
