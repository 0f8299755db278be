# The chemostat's invasion rates by deSolve, one cell at a time. Prints the CPU seconds, and then the rates.
# Arguments: a CSV file of cells, the burn-in and the time to average over.
library(deSolve)
arguments <- commandArgs(trailingOnly = TRUE)
cells <- as.matrix(read.csv(arguments[1], header = FALSE))
burn_in <- as.numeric(arguments[2])
steps <- as.numeric(arguments[3])

# The nutrient, the resident's log density and the integral of the invader's growth.
slopes <- function(t, y, cell) {
  temperature <- 18 + cell[2] * sin(2 * pi * t / 60)
  births <- exp(-((temperature - cell[3:4]) / 8)^2) * y[1] / (1 + y[1])
  list(c(cell[1] * (5 - y[1]) - exp(y[2]) * births[1], births - cell[1]))
}

rate <- function(cell) {
  path <- ode(c(1, 0, 0), c(0, burn_in, burn_in + steps), slopes, unname(cell), rtol = 1e-9, atol = 1e-9, maxsteps = 1e6)
  (path[3, 4] - path[2, 4]) / steps
}

used <- system.time(rates <- apply(cells, 1, rate))
cat(format(c(used[["user.self"]] + used[["sys.self"]], rates), digits = 15), "\n")
