"""Predictors of log m or logit q: regressions, age-period-cohort models, products and smooths."""
