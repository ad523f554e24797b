# Variance components by Taylor linearization, stratum by stratum.

MANY_UNITS <- 30

denominators <- function(domain) domain$x[, rep_len(seq_len(ncol(domain$x)), ncol(domain$y)), drop = FALSE]

ratio_estimates <- function(domain) {
  totals <- colSums(domain$weight * domain$y)
  if (domain$kind == "total") totals else totals / colSums(domain$weight * denominators(domain))
}

# For each record, its score and its weight in the information matrix, at these coefficients.
fitted_at <- function(domain, coefficients) {
  predictor <- drop(domain$x %*% coefficients) + domain$offset
  mean <- domain$family$linkinv(predictor)
  slope <- domain$family$mu.eta(predictor)
  factor <- domain$weight * slope / domain$family$variance(mean)
  list(scores = domain$x * (factor * (drop(domain$y) - mean)), information = factor * slope)
}

inverse_information <- function(x, weights) {
  decomposed <- qr(x * sqrt(weights), LAPACK = TRUE)
  order <- order(decomposed$pivot)
  chol2inv(qr.R(decomposed))[order, order, drop = FALSE]
}

# glm stops a little short of the solution, and also where there is none. More steps tell the two apart.
finish_fit <- function(domain) {
  if (anyNA(domain$estimate)) return(c(domain, fault = COLLINEAR))
  for (iteration in 1:10) {
    at <- fitted_at(domain, domain$estimate)
    bread <- tryCatch(inverse_information(domain$x, at$information), error = function(error) NA)
    if (!all(is.finite(bread))) break
    step <- drop(bread %*% colSums(at$scores))
    moved <- max(abs(domain$x %*% step)) / max(1, abs(domain$x %*% domain$estimate))
    domain$estimate <- domain$estimate + step
    domain$bread <- bread
    if (!is.finite(moved) || moved < 1e-10) break
  }
  if (all(is.finite(bread)) && isTRUE(moved < 1e-6)) domain else c(domain, fault = SEPARATED)
}

# The effective number of records behind each coefficient. With only one, the sandwich variance is near zero, and wrong.
effective_records <- function(domain) {
  y <- drop(domain$y)
  spread <- switch(sub("^quasi", "", domain$family$family), poisson = y + 0.1, binomial = (y + 0.5) * (1.5 - y), 1)
  squares <- ((domain$x * domain$weight) %*% inverse_information(domain$x, domain$weight * spread))^2
  colSums(squares)^2 / colSums(squares^2)
}

# Records by terms: each record's weighted influence on the estimates, linearized at `point`.
influence_at <- function(domain, point) {
  if (domain$kind == "regression") return(fitted_at(domain, point)$scores %*% domain$bread)
  if (domain$kind == "total") return(domain$weight * domain$y)
  x <- denominators(domain)
  sweep(domain$weight * (domain$y - sweep(x, 2, point, "*")), 2, colSums(domain$weight * x), "/")
}

sum_by_stratum <- function(values, stratum, strata) {
  sums <- matrix(0, nrow(strata), ncol(values))
  if (length(stratum)) sums[sort(unique(stratum)), ] <- rowsum(values, stratum)
  sums
}

# One copy's contribution from each stratum, its design variance, and its count of sampled units in each stratum.
stratum_sums <- function(domain, point, strata, single_cluster) {
  by_unit <- influence_at(domain, point)
  if (anyDuplicated(domain$unit)) by_unit <- rowsum(by_unit, domain$unit, reorder = FALSE)
  stratum <- domain$stratum[!duplicated(domain$unit)]
  units <- tabulate(stratum, nrow(strata))
  contributions <- sum_by_stratum(by_unit, stratum, strata)
  means <- contributions / pmax(strata$units, 1)
  if (single_cluster == "adjust") means[strata$single, ] <- 0
  # Units outside the domain count as zeros.
  squares <- sum_by_stratum((by_unit - means[stratum, , drop = FALSE])^2, stratum, strata)
  squares <- squares + (strata$units - units) * means^2
  u <- colSums((1 - strata$fraction) * strata$units / pmax(strata$units - 1, 1) * squares)
  if (single_cluster == "average") u <- u * sum(units > 0) / max(1, sum(units > 0 & !strata$single))
  rounding <- 1e-24 * colSums(by_unit^2)
  list(contributions = contributions, u = ifelse(u > rounding, u, 0), units = units)
}

# `units` is strata by copies. Where fractions differ, a small domain's variance rests on its few units of large weight.
design_df <- function(units, strata, spent) {
  df <- max(1, mean(colSums(units) - colSums(units > 0)) - spent)
  if (ncol(units) == 1 || any(strata$fraction == 0)) return(df)
  moment <- function(power) mean(colSums(units / strata$fraction^power))
  effective <- max(1, moment(2)^2 / max(moment(4), 1) - 1 - spent)
  if (effective < MANY_UNITS) min(effective, df) else df
}

# The df of a mean, total or ratio in a census's sample of households. `powers` has the sums of the squares and the fourth
# powers of the weight that each household has in the domain.
household_df <- function(df, powers) {
  halved <- max(3, (powers[1]^2 / max(powers[2], 1) - 1) / 2)
  if (halved < MANY_UNITS) min(halved, df) else df
}

# A ratio's domain with these terms in this order. A label that no record of this copy has is a column of zeros.
with_terms <- function(domain, terms) {
  if (domain$kind == "regression" || identical(colnames(domain$y), terms)) return(domain)
  place <- match(terms, colnames(domain$y))
  domain$x <- denominators(domain)[, ifelse(is.na(place), 1, place), drop = FALSE]
  domain$y <- cbind(domain$y, numeric(nrow(domain$y)))[, ifelse(is.na(place), ncol(domain$y) + 1, place), drop = FALSE]
  colnames(domain$y) <- terms
  domain
}

# The pooled rows of one domain. `outlines` has each copy's estimates, or NULL where the copy lacks the domain, and
# `records(copy)` loads that copy's records.
pool_domain <- function(outlines, records, shape, release, level) {
  present <- Filter(Negate(is.null), outlines)
  kind <- present[[1]]$kind
  terms <- unique(unlist(lapply(present, function(outline) names(outline$estimate))))
  counts <- vapply(outlines, function(outline) if (is.null(outline)) 0L else outline$records, 0L)
  notes <- list(note(EMPTY, all(counts == 0)), note(SOMETIMES_EMPTY, any(counts == 0) && any(counts > 0)))
  faults <- unique(unlist(lapply(present, `[[`, "fault")))
  if (length(unique(lapply(present, `[[`, "basis"))) > 1) faults <- c(faults, DIFFERENT_MODELS)
  if (length(faults) || (kind != "total" && any(counts == 0))) {
    return(unpooled_rows(terms, c(notes, lapply(faults, note, TRUE))))
  }

  estimates <- by_copy(outlines, function(outline) {
    place <- match(terms, names(outline$estimate))
    ifelse(is.na(place), 0, outline$estimate[place])
  })
  estimates[!is.finite(estimates)] <- NA
  pooled <- mean_over_copies(estimates)
  strata <- release$strata
  sums <- lapply(seq_along(outlines), function(copy) {
    if (counts[copy] == 0) {
      zeros <- matrix(0, nrow(strata), length(terms))
      return(list(contributions = zeros, u = numeric(length(terms)), units = numeric(nrow(strata)), powers = c(0, 0)))
    }
    domain <- with_terms(records(copy), terms)
    # At a copy's own estimate the strata's contributions sum to zero, and would not show how the copies differ.
    point <- if (release$rule == "census") pooled else estimates[copy, ]
    found <- stratum_sums(domain, point, strata, release$single_cluster)
    weights <- rowsum(domain$weight, domain$unit)
    found$powers <- c(sum(weights^2), sum(weights^4))
    c(found, list(effective = if (kind == "regression") effective_records(domain)))
  })
  gathered <- function(name) by_copy(sums, function(found) as.vector(found[[name]]))
  units <- t(gathered("units"))
  squares <- lapply(mean_squares(gathered("contributions"), shape), matrix, nrow(strata))
  spent <- if (kind == "regression" && release$rule != "census") length(terms) - 1 else 0
  # A domain that was sampled whole needs no sampling variance, however small it is.
  unsampled <- sum((1 - strata$fraction) * units) / max(1, sum(units))
  share <- terms %in% unlist(lapply(present, function(outline) names(outline$share)[outline$share]))
  df <- design_df(units, strata, spent)
  if (release$rule == "census" && release$clustered && kind != "regression" && ncol(units) > 1 && unsampled > 0) {
    df <- ifelse(share, df, household_df(df, colMeans(gathered("powers"))))
  }
  variance <- RULES[[release$rule]](list(
    shape = shape, whole = mean_squares(estimates, shape), strata = lapply(squares, colSums),
    sampled = lapply(squares, function(square) colSums(square * strata$fraction)),
    u = colMeans(gathered("u")), df = df
  ))

  sizes <- colSums(units)
  needed <- switch(kind, total = 1, ratio = 2, regression = length(terms) + 1)
  lacking <- rep(max(sizes) < needed && (unsampled > 0 || max(sizes) == 0), length(terms))
  in_single <- colSums(units[strata$single, , drop = FALSE])
  if (release$single_cluster == "average") lacking <- lacking | any(in_single > 0 & in_single == sizes)
  few <- FALSE
  if (kind == "regression" && unsampled > 0) {
    effective <- colMeans(gathered("effective"))
    lacking <- lacking | effective < 1.5
    few <- (min(sizes) < 10 * length(terms) | effective < 10) & min(sizes) > length(terms)
  }
  variance$total[lacking] <- NA
  notes <- c(notes, list(
    note(TOO_FEW, lacking & all(counts > 0)), note(UNDEFINED, is.na(pooled)),
    note(SINGLE_CLUSTER[[release$single_cluster]], any(in_single > 0)), note(FEW_RECORDS, few & !lacking),
    note(EMPTY_LEVEL, share & colSums(estimates == 0) > 0 & colSums(estimates > 0) > 0)
  ))
  unseen <- NA
  if (isTRUE(present[[1]]$summed) && unsampled > 0) {
    large <- large_values(release$columns[terms], pooled, colMeans(gathered("u")), mean(counts), mean(sizes))
    size <- if (kind == "total") sum(vapply(present, `[[`, 0, "size")) / length(outlines) else 1
    unseen <- large * size / max(1, mean(counts)) * unsampled
  }
  interval_rows(terms, pooled, variance, level, notes, share, mean(sizes) / unsampled, unseen)
}
