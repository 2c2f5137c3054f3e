"""Age-by-year models: linear or bilinear predictors of log m or logit q."""
