# Time gnm on Lee-Carter, and on Renshaw-Haberman started from it. Prints seconds and deviances.
suppressMessages(library(gnm))
d <- read.csv(commandArgs(TRUE)[1])
d <- transform(d, x = factor(age), t = factor(year), c = factor(year - age))
set.seed(1)

first <- system.time({
  lc <- gnm(deaths ~ -1 + x + Mult(x, t), offset = log(exposure), family = quasipoisson,
            data = d, verbose = FALSE)
  errors <- sqrt(diag(vcov(lc)))
})
second <- system.time({
  rh <- gnm(deaths ~ -1 + x + Mult(x, t) + c, offset = log(exposure), family = quasipoisson,
            data = d, start = c(coef(lc), rep(0, nlevels(d$c) - 1)), verbose = FALSE)
})
cat(first[["elapsed"]], deviance(lc), second[["elapsed"]], deviance(rh), "\n")
