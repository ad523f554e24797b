# R's answers on NIST's ACS excerpt, for tests/query/estimators/test_against_r.py. From the project's root:
#   Rscript tests/reference/survey.R
suppressMessages({ library(survey); library(jsonlite) })
folder <- Sys.getenv("CENSUSSYN_PUBLIC_DATA", "../shared/data")
acs <- read.csv(file.path(folder, "acs-excerpt/national2019.csv"), na.strings = "N")

# The excerpt has no clusters, so its rows are dealt into twelve for each area.
acs$psu <- (seq_len(nrow(acs)) - 1) %% 12
acs$psus <- 12 + 3 * as.integer(factor(acs$PUMA, sort(unique(acs$PUMA), method = "radix")))
acs$people <- 400 * acs$psus
for (name in c("SEX", "OWN_RENT", "DEYE")) acs[[name]] <- factor(acs[[name]])
designs <- list(
  weights = svydesign(~1, weights = ~PWGTP, data = acs),
  strata = svydesign(~1, strata = ~PUMA, weights = ~PWGTP, fpc = ~people, data = acs),
  clusters = svydesign(~psu, strata = ~PUMA, weights = ~PWGTP, fpc = ~psus, nest = TRUE, data = acs)
)

rows <- function(fit) list(estimate = I(unname(c(coef(fit)))), std_error = I(unname(c(unlist(SE(fit))))))
tight <- glm.control(epsilon = 1e-14, maxit = 50)
# The covariance uses the weights of the last step but one, so a second fit starts from the first one's end.
converged <- function(formula, design, family) {
  start <- coef(svyglm(formula, design, family = family, control = tight))
  do.call(svyglm, list(formula, design, family = family, start = start, control = tight))
}

answers <- lapply(designs, function(design) {
  earners <- subset(design, !is.na(PINCP))
  old <- subset(earners, AGEP >= 60)
  by_sex <- svyby(~PINCP, ~SEX, old, svymean, covmat = TRUE)
  linear <- svyglm(PINCP ~ AGEP * SEX + OWN_RENT + log(DENSITY), earners)
  wald <- regTermTest(linear, ~OWN_RENT)
  table <- svychisq(~DEYE + OWN_RENT, old)
  list(
    mean = rows(svymean(~AGEP, design)),
    domain_means = rows(by_sex),
    difference = rows(svycontrast(by_sex, c(1, -1))),
    log_ratio = rows(svycontrast(by_sex, quote(log(`1` / `2`)))),
    totals = rows(svyby(~PINCP, ~SEX, earners, svytotal)),
    proportions = rows(svymean(~OWN_RENT, old)),
    ratio = rows(svyratio(~PINCP, ~AGEP, old)),
    quantiles = rows(svyquantile(~PINCP, old, c(0.25, 0.5, 0.9))),
    cells = rows(svymean(~interaction(OWN_RENT, SEX), design)),
    row_shares = rows(svymean(~OWN_RENT, subset(design, SEX == 2))),
    ols = c(rows(linear), df = linear$df.residual),
    logit = rows(converged(I(PINCP > 50000) ~ AGEP + I(AGEP^2) + SEX, earners, quasibinomial())),
    poisson = rows(converged(NOC ~ AGEP + OWN_RENT, subset(design, !is.na(NOC)), quasipoisson())),
    wald = list(statistic = c(wald$Ftest), df1 = wald$df, df2 = wald$ddf, p_value = c(wald$p)),
    independence = list(statistic = unname(table$statistic), df1 = table$parameter[[1]], df2 = table$parameter[[2]])
  )
})
answers$made_with <- paste("survey", packageVersion("survey"))
write_json(answers, "tests/reference/survey.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
