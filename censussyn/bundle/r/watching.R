# What lies behind a result of `survey`.
#
# The census rule needs each stratum's share of an estimate, linearized at the pooled estimate. The influence functions
# of `survey` are taken at each copy's own, and some versions lack them. So the design gets a class whose methods let
# `survey` estimate, and attach the records that it used. Those are kept as a list of domains. Each has its records'
# `stratum`, `unit` and `weight`, its `kind`, and the `y` and `x` of a ratio or a regression.

WATCHED <- "censussyn_design"

watched <- function(design) structure(design, class = unique(c(WATCHED, class(design))))

unwatched <- function(design) structure(design, class = setdiff(class(design), WATCHED))

# Calibration changes the variance in a way that the records alone don't show.
is_plain <- function(design) inherits(design, WATCHED) && is.null(design$postStrata)

domain_of <- function(design, kind, y, x, kept, weight = 1 / design$prob) {
  number <- function(id) if (is.factor(id)) as.integer(levels(id))[id] else as.integer(id)
  kept <- kept & weight > 0
  rownames(y) <- rownames(x) <- NULL
  list(
    kind = kind, stratum = number(design$strata[[1]])[kept], unit = number(design$cluster[[1]])[kept],
    weight = unname(weight[kept]), y = y[kept, , drop = FALSE], x = x[kept, , drop = FALSE]
  )
}

variables_of <- function(x, design) {
  if (inherits(x, "formula")) return(stats::model.frame(x, design$variables, na.action = stats::na.pass))
  as.data.frame(if (is.language(x)) eval(x, design$variables) else x)
}

# As `survey` lays them out: a column for each number, and an indicator for each label.
numbers_of <- function(x, design) {
  parts <- lapply(variables_of(x, design), function(values) {
    if (is.logical(values)) values <- factor(values, c(FALSE, TRUE))
    if (is.character(values)) values <- factor(values)
    if (is.factor(values)) outer(as.integer(values), seq_len(nlevels(values)), "==") else as.matrix(unclass(values))
  })
  list(y = do.call(cbind, parts) + 0, share = rep(vapply(parts, is.logical, NA), vapply(parts, ncol, 0L)))
}

# The result with its records attached, provided that they give its estimates.
with_ratios <- function(result, design, kind, y, x, na.rm, share, formulas) {
  estimates <- stats::coef(result)
  if (!is_plain(design) || ncol(y) != length(estimates) || is.null(names(estimates))) return(result)
  colnames(y) <- names(estimates)
  domain <- domain_of(design, kind, y, x, !na.rm | stats::complete.cases(y, x))
  domain$share <- stats::setNames(share, colnames(y))
  domain$summed <- length(formulas) == 1 # a mean or a total, and not a ratio of two columns
  domain$used <- unlist(lapply(formulas, function(x) if (is.language(x)) all.vars(x) else names(x)))
  domain$estimate <- ratio_estimates(domain)
  # An empty domain has no mean, though `survey` reports one of 0.
  if (length(domain$unit) && !isTRUE(all.equal(unname(domain$estimate), as.vector(estimates)))) return(result)
  with_domains(result, list(domain))
}

with_domains <- function(result, domains) {
  # An environment prints as one line, should the user's function print the result's attributes.
  attr(result, "censussyn") <- list2env(list(domains = domains, reported = reported(result)), parent = emptyenv())
  result
}

watch_sum <- function(kind, estimator) {
  function(x, design, na.rm = FALSE, ...) {
    result <- estimator(x, unwatched(design), na.rm = na.rm, ...)
    found <- numbers_of(x, design)
    ones <- matrix(1, nrow(found$y), 1)
    with_ratios(result, design, kind, found$y, ones, na.rm, found$share & kind == "ratio", list(x))
  }
}

watch_ratio <- function(numerator = formula, denominator, design, separate = FALSE, na.rm = FALSE, formula, ...) {
  result <- survey::svyratio(numerator, denominator, unwatched(design), separate = separate, na.rm = na.rm, ...)
  if (separate) return(result)
  y <- as.matrix(variables_of(numerator, design)) + 0
  x <- as.matrix(variables_of(denominator, design)) + 0
  above <- rep(seq_len(ncol(y)), ncol(x))
  below <- rep(seq_len(ncol(x)), each = ncol(y))
  with_ratios(
    result, design, "ratio", y[, above, drop = FALSE], x[, below, drop = FALSE], na.rm, logical(length(above)),
    list(numerator, denominator)
  )
}

watch_groups <- function(formula, by, design, FUN, ...) {
  estimator <- match.fun(FUN)
  factors <- variables_of(by, design)
  design$variables[[".censussyn_group"]] <- groups <- interaction(factors, drop = TRUE)
  if (nlevels(droplevels(groups)) < nrow(unique(stats::na.omit(factors)))) {
    refuse("svyby joins labels with a dot, and would merge two of these groups. Rename the labels that hold one.")
  }
  domains <- list()
  in_group <- function(x, design, ...) {
    result <- estimator(x, watched(design), ...)
    domain <- domains_of(result)[[1]]
    if (!is.null(domain)) {
      domain$group <- as.character(design$variables[[".censussyn_group"]][is.finite(design$prob)][1])
      domain$used <- c(domain$used, if (is.language(by)) all.vars(by) else names(factors))
    }
    domains[length(domains) + 1] <<- list(domain)
    result
  }
  result <- survey::svyby(formula, by, unwatched(design), in_group, ...)
  # With multicore = TRUE the groups are estimated in other processes, and none is seen here.
  if (!length(domains) || any(vapply(domains, is.null, NA))) result else with_domains(result, domains)
}

watch_estimators <- function() {
  methods <- list(
    svymean = watch_sum("ratio", survey::svymean), svytotal = watch_sum("total", survey::svytotal),
    svyratio = watch_ratio, svyby = watch_groups
  )
  for (name in names(methods)) registerS3method(name, WATCHED, methods[[name]], envir = asNamespace("survey"))
}

# What a model's coefficients mean: its factors' levels, and the constants of terms such as scale(x).
basis_of <- function(fit) {
  if (is.list(fit)) list(fit[["xlevels"]], attr(fit[["terms"]], "predvars"))
}

# A fitted regression keeps its own records.
regression_domain <- function(fit) {
  x <- stats::model.matrix(fit)
  kept <- fit$prior.weights > 0
  domain <- domain_of(fit$survey.design, "regression", as.matrix(fit$y), x, kept, fit$prior.weights)
  domain$offset <- if (is.null(fit$offset)) 0 else fit$offset[kept]
  domain$family <- fit$family[c("family", "linkinv", "mu.eta", "variance")]
  domain$used <- all.vars(fit$terms)
  domain$basis <- basis_of(fit)
  domain$estimate <- fit$coefficients
  finish_fit(domain)
}

# The domains behind a result, or NULL for an estimator whose records are not known.
domains_of <- function(result) {
  if (identical(class(result)[1], "svyglm")) {
    whole <- is_plain(result$survey.design) && length(result$y) == length(result$survey.design$prob)
    return(if (whole) list(regression_domain(result)))
  }
  seen <- attr(result, "censussyn")
  if (is.null(seen) || !inherits(result, c("svystat", "svyratio", "svyby"))) return(NULL)
  # svyvar returns a call of svymean, relabelled, whose values were centred in this copy alone.
  if (identical(attr(result, "statistic"), "variance")) return(NULL)
  now <- reported(result)
  if (identical(now, seen$reported)) return(seen$domains)
  if (identical(unname(now$variance), unname(seen$reported$variance))) {
    refuse(
      "The function changed an estimate but not its variance, as 100 * svymean(...) does. ",
      "Put the arithmetic in the formula, or use svycontrast."
    )
  }
  NULL
}

# A result's own estimates and variances.
reported <- function(result) {
  found <- if (is.list(result) && all(c("estimate", "variance") %in% names(result))) {
    result[c("estimate", "variance")]
  } else {
    tryCatch(
      list(estimate = stats::coef(result), variance = as.vector(as.matrix(survey::SE(result)))^2),
      error = function(error) NULL
    )
  }
  size <- length(found$estimate)
  if (size > 1 && identical(dim(found$variance), c(size, size))) found$variance <- diag(found$variance)
  if (!size || !is.numeric(found$estimate) || !is.numeric(found$variance) || length(found$variance) != size) return(NULL)
  terms <- names(found$estimate)
  if (is.null(terms)) terms <- if (size == 1) "estimate" else as.character(seq_len(size))
  lapply(found, function(values) stats::setNames(as.vector(unclass(values)), terms))
}
