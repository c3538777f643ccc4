# Rscript energy.R MODE FILE COUNT ROWS COLUMNS prints "seconds rejected" for each sample in the file.
args <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("energy", quietly = TRUE)) quit(status = 3)
mode <- args[1]
count <- as.integer(args[3])
n <- as.integer(args[4])
d <- as.integer(args[5])
set.seed(0)

# mvnorm.test draws this same null for each sample. Drawing it once makes hundreds of samples affordable.
if (mode == "shared") null <- replicate(999, energy::mvnorm.e(matrix(rnorm(n * d), n, d)))
pvalue <- switch(mode,
  test = function(x) energy::mvnorm.test(x, R = 199)$p.value,
  shared = function(x) mean(null >= energy::mvnorm.e(x)),
  statistic = function(x) { energy::mvnorm.e(x); 1 }
)

samples <- file(args[2], "rb")
for (index in seq_len(count)) {
  x <- matrix(readBin(samples, "double", n * d), n, d, byrow = TRUE)
  seconds <- system.time(p <- pvalue(x))[["elapsed"]]
  cat(seconds, as.integer(p <= 0.05), "\n")
  flush(stdout())
}
close(samples)
