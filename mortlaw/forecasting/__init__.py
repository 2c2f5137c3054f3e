"""Time-series models and simulated paths."""
