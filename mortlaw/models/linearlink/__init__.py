"""The Linear-Link model: a surface whose covariate is life expectancy."""
