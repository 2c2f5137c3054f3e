"""Parametric laws of mortality, whose parameters may depend on covariates.

`model.LawModel` is the entry point. These terms are used throughout the package:

law parameter
    A parameter of the law itself, such as `gompertz.m`. Arrays index them by their position in
    `Composite.parameters`. A multiplier of the hazard, if the formula has one, comes last.
covariate pattern
    A distinct row of the covariates, such as men in 1980. Each pattern has one value of every law
    parameter, and so one curve of mortality by age.
reference row
    A covariate pattern at which the optimiser holds a law parameter's value (see `effect_design`).
theta
    The vector that the optimiser works on. It holds link values at the reference rows, and not the
    regression coefficients that users see. Its first axis is a batch of starts or of tables.
Carriere curve
    The path in time p(t) = p + (p.inf - p) (1 - exp(-a t^b)), from a starting value to an
    asymptote. The pair a and b is called its timing.

A formula is compiled by `clauses`, `effect_design`, `parameters` and `compiled`. Rates are computed
by `patterns`, `evaluation` and `rates`. The package `search` finds the estimate. Each of the other
modules answers one question about a fitted law.
"""
