# Fit mgcv's surface to the cells of weight 1. Prints, for gam and then for bam(discrete = TRUE),
# the best of three times and the deviance of the other cells; then the edf of one year's curve.
suppressMessages(library(mgcv))
d <- read.csv(commandArgs(TRUE)[1])
kept <- d[d$weight == 1, ]
out <- d[d$weight == 0, ]
surface <- deaths ~ te(age, year, bs = "ps", k = c(15, 11)) + offset(log(exposure))

for (fitter in list(function() gam(surface, poisson, kept, method = "REML"),
                    function() bam(surface, poisson, kept, discrete = TRUE))) {
  times <- numeric(3)
  for (i in 1:3) times[i] <- system.time(fit <- fitter())[["elapsed"]]
  expected <- predict(fit, out, type = "response")
  cat(min(times), sum(poisson()$dev.resids(out$deaths, expected, 1)), "")
}
curve <- gam(deaths ~ s(age, bs = "ps", k = 15) + offset(log(exposure)), poisson,
             d[d$year == 2010, ], method = "REML")
cat(sum(curve$edf), "\n")
