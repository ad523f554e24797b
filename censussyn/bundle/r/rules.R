# The combining rules. README.md has the formulas. Each takes the components `x`:
#   shape    m1, m2 and m3
#   whole    the mean squares b, w1 and w2 of the estimates
#   strata   those of the strata's contributions, summed; `sampled` weights that sum by the sampling fractions
#   u        the mean design variance, with the finite-population correction
#   df       the complete-data degrees of freedom

# A matrix with a row for each copy, in the order of (l, i, j).
by_copy <- function(copies, row) do.call(rbind, lapply(copies, row))

# Taken about the first copy, as are the mean squares, so that identical copies give exactly their own value and zero.
mean_over_copies <- function(values) values[1, ] + colMeans(sweep(values, 2, values[1, ]))

mean_squares <- function(values, shape) {
  values <- sweep(values, 2, values[1, ])
  means_of <- function(size) {
    group <- (seq_len(nrow(values)) - 1) %/% size + 1
    (rowsum(values, group) / size)[group, , drop = FALSE]
  }
  by_i <- means_of(shape[3])
  by_l <- means_of(shape[2] * shape[3])
  square <- function(deviations, repeats, df) unname(colSums(deviations^2)) / repeats / max(df, 1)
  list(
    b = square(by_l - means_of(prod(shape)), shape[2] * shape[3], shape[1] - 1),
    w1 = square(by_i - by_l, shape[3], shape[1] * (shape[2] - 1)),
    w2 = square(values - by_i, 1, shape[1] * shape[2] * (shape[3] - 1))
  )
}

# Satterthwaite's df for `total`. Each term is a multiple of a mean square, whose df is in `dfs`.
satterthwaite <- function(total, terms, dfs) {
  inverse <- numeric(length(total))
  for (k in which(dfs > 0)) inverse <- inverse + ifelse(terms[[k]] == 0, 0, (terms[[k]] / total)^2 / dfs[k])
  1 / inverse
}

# The largest df, not below 1, at which a 95% interval is `widening` times as wide as a normal one.
df_for_widening <- function(widening) {
  inverse_df <- seq(1e-12, 1, length.out = 1001)
  points <- stats::qt(0.975, 1 / inverse_df)
  ifelse(widening > 1, 1 / stats::approx(points, inverse_df, pmin(points[1] * widening, max(points)), rule = 2)$y, Inf)
}

census_rule <- function(x) {
  m <- x$shape
  dfs <- c(m[1] - 1, m[1] * (m[2] - 1), m[1] * m[2] * (m[3] - 1))
  w2_weight <- if (m[1] == 1) 1 else 1 - 1 / m[3]
  unknown <- x$sampled$w1 + w2_weight * x$sampled$w2
  subtracted <- list(x$strata$w1 - x$sampled$w1, w2_weight * (x$strata$w2 - x$sampled$w2))
  sampling <- pmax(0, x$u - subtracted[[1]] - subtracted[[2]])
  parameter <- pmax(0, x$whole$b - x$whole$w1 / m[2])
  copies <- if (m[1] == 1) x$whole$w2 / m[3] else x$whole$b / m[1]
  total <- sampling + unknown + parameter + copies

  c1 <- 2 * x$sampled$w1 - x$strata$w1 - x$whole$w1 / m[2]
  c2 <- w2_weight * (2 * x$sampled$w2 - x$strata$w2)
  df <- if (m[1] == 1) {
    pmax(m[3] - 1, satterthwaite(total, list(c2 + copies), m[3] - 1))
  } else {
    pmax(m[1] - 1, satterthwaite(total, list((1 + 1 / m[1]) * x$whole$b, c1, c2), dfs))
  }
  # What was subtracted can cancel u by chance, so the interval keeps a width that reflects its error.
  df <- pmin(df, df_for_widening((2 * satterthwaite(total, subtracted, dfs[2:3]))^-0.25))
  list(total = total, df = 1 / (1 / df + 1 / x$df))
}

missing_rule <- function(x) {
  m1 <- x$shape[1]
  between <- (1 + 1 / m1) * x$whole$b
  total <- x$u + between
  observed <- ifelse(x$u == 0, Inf, x$u / total * x$df * (1 - 2 / (x$df + 3)))
  df <- 1 / (1 / satterthwaite(total, list(between), m1 - 1) + 1 / observed)
  list(total = total, df = if (m1 == 1) rep(x$df, length(total)) else df)
}

partial_rule <- function(x) {
  copies <- x$whole$w2 / x$shape[3]
  list(total = x$u + copies, df = pmin(x$df, satterthwaite(x$u + copies, list(copies), x$shape[3] - 1)))
}

two_stage_rule <- function(x) {
  m <- x$shape
  if (m[3] == 1) return(missing_rule(x))
  if (m[1] == 1) return(partial_rule(x))
  between <- (1 + 1 / m[1]) * x$whole$b
  negative <- x$u + between - x$whole$w2 / m[3] < 0
  within <- ifelse(negative, 0, x$whole$w2 / m[3])
  total <- x$u + between - within
  df <- satterthwaite(total, list(between, within), c(m[1] - 1, m[1] * (m[3] - 1)))
  floored <- df < min(m[1] - 1, x$df) & within > 0
  notes <- list(note(NEGATIVE, negative), note(FLOORED, floored))
  list(total = total, df = pmin(x$df, pmax(m[1] - 1, df)), notes = notes)
}

RULES <- list(census = census_rule, missing = missing_rule, partial = partial_rule, "two-stage" = two_stage_rule)
