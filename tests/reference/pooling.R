# The answers of mice and mitml on copies.csv, for tests/query/estimators/test_against_r.py. From the project's root:
#   Rscript tests/reference/pooling.R
suppressMessages({ library(mice); library(mitml); library(jsonlite) })
stacked <- read.csv("tests/reference/copies.csv")
stacked$high <- as.numeric(stacked$y > 0)
copies <- split(stacked, stacked$l)
fits <- function(formula) lapply(copies, function(copy) lm(formula, copy))
logits <- function(formula) lapply(copies, function(copy) glm(formula, binomial, copy, control = list(epsilon = 1e-14)))
full <- fits(y ~ a + b + c)

rows <- function(pooled) with(pooled$pooled, list(estimate = estimate, std_error = sqrt(t), df = df))
test <- function(...) setNames(as.list(testModels(...)$test[1, 1:4]), c("statistic", "df1", "df2", "p_value"))
# mitml has no D3 for glm, and mice's refits the intercept at the pooled slopes. So this follows Meng and Rubin (1992).
meng_rubin <- function(full, null) {
  pooled_deviance <- function(fits) {
    pooled <- rowMeans(sapply(fits, coef))
    mean(sapply(fits, function(fit) -2 * sum(dbinom(fit$y, 1, plogis(model.matrix(fit) %*% pooled), log = TRUE))))
  }
  m <- length(full)
  k <- length(coef(full[[1]])) - length(coef(null[[1]]))
  at_pooled <- pooled_deviance(null) - pooled_deviance(full)
  r <- (m + 1) / (k * (m - 1)) * (mean(sapply(null, deviance) - sapply(full, deviance)) - at_pooled)
  t <- k * (m - 1)
  list(statistic = at_pooled / (k * (1 + r)), df2 = 4 + (t - 4) * (1 + (1 - 2 / t) / r)^2)
}
# Each copy's Fisher's z with its design variance from survey, pooled by mice.
correlation <- function() {
  z <- lapply(copies, function(copy) {
    design <- survey::svydesign(~1, weights = ~1, data = transform(copy, aa = a^2, yy = y^2, ay = a * y))
    r <- survey::svycontrast(survey::svymean(~ a + y + aa + yy + ay, design), quote((ay - a * y) / sqrt((aa - a^2) * (yy - y^2))))
    c(atanh(coef(r)), vcov(r) / (1 - coef(r)^2)^2)
  })
  pooled <- pool.scalar(sapply(z, `[`, 1), sapply(z, `[`, 2), n = 80, k = 1)
  limits <- tanh(pooled$qbar + c(-1, 1) * qt(0.975, pooled$df) * sqrt(pooled$t))
  list(estimate = tanh(pooled$qbar), lower = limits[1], upper = limits[2], df = pooled$df, fmi = pooled$fmi)
}
answers <- list(
  missing = rows(pool(as.mira(full))),
  partial = rows(pool.syn(as.mira(full), rule = "reiter2003")),
  D1 = test(full, fits(y ~ a), method = "D1"),
  D1_small_sample = test(full, fits(y ~ a), method = "D1", df.com = 76),
  D1_one_term = test(full, fits(y ~ a + b), method = "D1"),
  D3 = test(full, fits(y ~ a), method = "D3"),
  D3_logit = meng_rubin(logits(high ~ a + b + c), logits(high ~ a)),
  fmi = list(fmi = pool(as.mira(full))$pooled$fmi),
  r_squared = list(estimate = pool.r.squared(as.mira(full))[1, "est"]),
  correlation = correlation(),
  made_with = paste("mice", packageVersion("mice"), "and mitml", packageVersion("mitml"))
)
write_json(answers, "tests/reference/pooling.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
