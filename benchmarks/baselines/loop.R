# The invasion rate of the seed-predation model in a plain R loop.
# Usage: Rscript loop.R cells.txt weather.txt out.txt burn_in steps start_1 ... start_n
args <- commandArgs(trailingOnly = TRUE)
cells <- as.matrix(read.table(args[1]))
weather <- if (file.exists(args[2])) as.matrix(read.table(args[2])) else NULL
burn_in <- as.integer(args[4])
steps <- as.integer(args[5])
start <- as.numeric(args[-(1:5)])
n <- length(start)

pair_rate <- function(i, G, Y, s, a, sp, w) {
  r <- 3 - i
  years <- burn_in + steps
  Gr <- if (is.null(weather)) rep(G[r], years) else unname(weather[, r])
  Gi <- if (is.null(weather)) rep(G[i], years) else unname(weather[, i])
  Yr <- Y[r]; sr <- s[r]; ar <- a[r]; ai <- a[i]
  N <- start[r]; P <- 1
  limit <- numeric(years)
  for (t in seq_len(years)) {
    g <- Gr[t]
    limit[t] <- g * N + ai * P
    seeds <- g * Yr * N * exp(-g * N)
    N <- sr * (1 - g) * N + seeds * exp(-ar * P)
    P <- -seeds * expm1(-ar * P) + sp * P
  }
  mean(log(s[i] * (1 - Gi) + Gi * Y[i] * exp(-limit))[burn_in + seq_len(steps)])
}

community_rate <- function(i, G, Y, s, a, sp, w) {
  N <- replace(start, i, 0); P <- 1; total <- 0
  for (t in seq_len(burn_in + steps)) {
    own <- G * Y * N
    uncrowded <- exp(-sum(G * N))
    A <- a * P * (1 - w + w * own / sum(own))
    growth <- s * (1 - G) + G * Y * uncrowded * exp(-A)
    if (t > burn_in) total <- total + log(growth[i])
    P <- -uncrowded * sum(own * expm1(-A)) + sp * P
    N <- N * growth
  }
  total / steps
}

rate <- if (n == 2) pair_rate else community_rate
all_rates <- function() t(apply(unname(cells), 1, function(x) {
  part <- function(k) x[(k - 1) * n + seq_len(n)]
  sapply(seq_len(n), rate, part(1), part(2), part(3), part(4), x[4 * n + 1], x[4 * n + 2])
}))
seconds <- system.time(rates <- all_rates())[["elapsed"]]
write(c(seconds, sprintf("%.17g", t(rates))), args[3])
