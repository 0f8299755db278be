# Bootstrap a competition model in a plain R loop: Beverton-Holt by nls, or Ricker by glm.nb.
# Usage: Rscript bootstrap.R plants.csv BevertonHolt|Ricker refits out.txt
# Writes the seconds, the CPU seconds, the failed refits, and each species' log-likelihood.
suppressMessages(library(MASS))
args <- commandArgs(trailingOnly = TRUE)
plants <- read.csv(args[1])
refits <- as.integer(args[3])
species <- unique(plants$focal)
set.seed(1)

# Each refit starts from the fit to all the plants, as ours do.
beverton_holt <- function(y, N, first = NULL) {
  b <- if (is.null(first)) c(log(mean(y)), rep(0.01, ncol(N))) else unname(coef(first))
  nls(log(y) ~ log_Y - log(1 + drop(N %*% alpha)), start = list(log_Y = b[1], alpha = b[-1]),
      algorithm = "port", lower = c(-Inf, rep(0, ncol(N))))
}
ricker <- function(y, N, first = NULL) {
  if (is.null(first)) glm.nb(y ~ N) else glm.nb(y ~ N, start = coef(first), init.theta = first$theta)
}
fit <- if (args[2] == "Ricker") ricker else beverton_holt

times <- c(0, 0)
failed <- 0
likelihoods <- NULL
for (name in species) {
  own <- plants[plants$focal == name, ]
  y <- own$seeds
  N <- sapply(species, function(other) ifelse(own$neighbor %in% other, own$count, 0))
  first <- fit(y, N)
  likelihoods <- c(likelihoods, logLik(first) - if (args[2] == "Ricker") 0 else sum(log(y)))
  # R compiles a function on its second call, which should not be scaled up with the rest.
  for (k in 1:2) fit(y, N, first)
  took <- system.time(for (k in seq_len(refits)) {
    rows <- sample(length(y), replace = TRUE)
    failed <- failed + inherits(try(coef(fit(y[rows], N[rows, ], first)), silent = TRUE), "try-error")
  })
  times <- times + c(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]])
}
write(sprintf("%.17g", c(times, failed, likelihoods)), args[4])
