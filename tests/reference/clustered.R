# The answers of survey on clustered.csv, for tests/query/estimators/test_against_r.py. From the project's root:
#   Rscript tests/reference/clustered.R
suppressMessages({ library(survey); library(jsonlite) })
data <- read.csv("tests/reference/clustered.csv")
data$grade <- ordered(data$grade, c("low", "fair", "good", "high", "top"))
data$place <- as.integer(data$grade)
design_of <- function(data, ...) svydesign(~cluster, strata = ~stratum, weights = ~weight, data = data, ...)
column <- function(values) I(unname(c(unlist(values))))
rows <- function(fit) list(estimate = column(coef(fit)), std_error = column(SE(fit)))

# The strata with one cluster are left out of these.
paired <- subset(data, stratum < 4)
corrected <- design_of(paired, fpc = ~clusters)
effects <- function(design, kind) {
  effect <- function(fit) list(deff = column(deff(fit)))
  in_group <- function(label, estimator) deff(estimator(~y, subset(design, group == label), deff = kind))
  by_group <- function(estimator) list(deff = column(lapply(c("a", "b"), in_group, estimator)))
  list(
    mean = effect(svymean(~y, design, deff = kind)),
    domain_means = by_group(svymean),
    domain_totals = by_group(svytotal),
    proportions = effect(svymean(~grade, design, deff = kind)),
    ratio = effect(svyratio(~x, ~y, design, deff = kind))
  )
}

# An estimate and its error by the delta method, with the t interval of its Fisher's z.
fisher <- function(design, means, r, power) {
  found <- svycontrast(svymean(means, design), r)
  half <- qt(0.975, degf(design)) * c(SE(found)) / (1 - coef(found)^2)
  limits <- tanh(atanh(coef(found)) + c(-1, 1) * half)^power
  c(rows(svycontrast(svymean(means, design), bquote((.(r))^.(power)))), lower = limits[1], upper = limits[2])
}
products <- update(corrected, g = as.numeric(group == "b"))
products <- update(products, xx = x^2, yy = y^2, xy = x * y, xg = x * g, yg = y * g)
pearson <- function(design) fisher(design, ~ x + y + xx + yy + xy, r_xy, 1)
r_xy <- quote((xy - x * y) / sqrt((xx - x^2) * (yy - y^2)))
r_xg <- quote((xg - x * g) / sqrt((xx - x^2) * (g - g^2)))
r_yg <- quote((yg - y * g) / sqrt((yy - y^2) * (g - g^2)))
# The multiple correlation of y with x and g, from the three simple ones, so that no residual is involved.
multiple <- bquote(sqrt(((.(r_xy))^2 + (.(r_yg))^2 - 2 * (.(r_xy)) * (.(r_yg)) * (.(r_xg))) / (1 - (.(r_xg))^2)))

# The limits are the levels that Korn and Graubard's intervals for the cumulative shares don't rule out.
ordinal <- function(design, q) {
  limits <- sapply(1:4, function(k) confint(svyciprop(eval(bquote(~ I(place <= .(k)))), design, method = "beta")))
  first <- function(shares) sapply(q, function(p) which(c(shares, 1) >= p)[1])
  list(estimate = column(coef(svyquantile(~place, design, q))), lower = first(limits[2, ]), upper = first(limits[1, ]))
}

single <- function(treatment) {
  options(survey.lonely.psu = treatment)
  design <- design_of(data, fpc = ~clusters)
  linear <- svyglm(y ~ x + group, design)
  list(
    mean = c(rows(svymean(~y, design)), df = degf(design)),
    total = rows(svytotal(~y, design)),
    domain_means = rows(svyby(~y, ~group, design, svymean)),
    some_strata = rows(svymean(~y, subset(design, stratum >= 2))),
    difference = rows(svycontrast(svyby(~y, ~group, design, svymean, covmat = TRUE), c(1, -1))),
    proportions = rows(svymean(~grade, design)),
    ols = c(rows(linear), df = linear$df.residual),
    wald = list(statistic = c(regTermTest(linear, ~ x + group)$Ftest))
  )
}

answers <- list(
  deff = list(corrected = effects(corrected, TRUE), uncorrected = effects(design_of(paired), "replace")),
  correlation = pearson(products),
  domain_correlation = pearson(subset(products, group == "b")),
  svyvar_correlation = list(estimate = cov2cor(as.matrix(svyvar(~ x + y, corrected)))[1, 2]),
  r_squared = fisher(products, ~ x + y + g + xx + yy + xy + xg + yg, multiple, 2),
  ordinal = ordinal(corrected, c(0.25, 0.5, 0.9)),
  single_cluster = sapply(c("adjust", "average", "certainty"), single, simplify = FALSE),
  made_with = paste("survey", packageVersion("survey"))
)
write_json(answers, "tests/reference/clustered.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
