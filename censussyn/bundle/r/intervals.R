# From estimates and variances to a table of intervals, with notes.

EMPTY <- "no sampled record is in this domain"
SOMETIMES_EMPTY <- "the domain is empty in some copies"
EMPTY_LEVEL <- "no record has this level in some copies, where its share counts as 0"
TOO_FEW <- "too few sampled units for a variance"
FEW_RECORDS <- "few sampled units bear on this coefficient, so the interval may be too narrow"
UNDEFINED <- "undefined in some copies: if a column does not apply to every record, give na.rm = TRUE"
ABSENT <- "missing or undefined in some copies, so not pooled"
COLLINEAR <- "not estimable: the model has collinear terms in at least one copy"
SEPARATED <- "not estimable: the fit runs off to infinity in at least one copy, as with separation"
DIFFERENT_MODELS <- paste(
  "not pooled: the terms mean different things in different copies,",
  "as when some lack a level, or scale() or poly() is taken of a column that varies"
)
NEGATIVE <- "the rule's variance was negative, so a larger one stands in"
FLOORED <- "the rule's degrees of freedom were raised to m1 - 1, so the interval may be too narrow"
UNSTABLE <- "the copies are too few to estimate this variance, so the interval is very wide"
SINGLE_CLUSTER <- c(
  adjust = "a stratum has one cluster, whose total is taken about zero, so the interval may be too wide",
  average = "a stratum has one cluster, and is given the other strata's average variance",
  certainty = "a stratum has one cluster, and adds no variance, so the interval may be too narrow"
)
WIDENED <- "the values are too skewed for a t interval, so this one allows for a large value that the sample may lack"
ONE_STRATUM <- "pooled from each copy's estimate and variance alone, with the whole sample's df"
UNEQUAL_FRACTIONS <- "the strata's sampling fractions differ, and the sample was treated as one stratum with the smallest"

note <- function(text, applies) list(text = text, applies = applies)

add_notes <- function(texts, notes) {
  for (each in notes) {
    rows <- which(rep_len(each$applies, length(texts)))
    texts[rows] <- paste0(texts[rows], ifelse(nzchar(texts[rows]), "; ", ""), each$text)
  }
  texts
}

table_name <- function(columns) {
  paste(columns[1], "by", if (length(columns) > 1) paste(columns[-1], collapse = " and ") else "itself")
}

# Wilson's interval at the effective sample size. A share of 0 or 1 has none, and takes that of a simple random sample.
wilson_interval <- function(share, variance, t, plain_size) {
  share <- pmin(pmax(share, 0), 1)
  spread <- share * (1 - share)
  k <- t^2 * ifelse(spread > 1e-15, variance / spread, 1 / plain_size)
  centre <- (share + k / 2) / (1 + k)
  half <- sqrt(k * spread + k^2 / 4) / (1 + k)
  cbind(pmin(pmax(centre - half, 0), share), pmax(pmin(centre + half, 1), share))
}

# Fay and Feuer's (1997) interval. The upper limit counts one more record, which would add `unseen` to the estimate.
gamma_interval <- function(estimate, variance, t, unseen) {
  tail <- stats::pnorm(-pmin(t, 30))
  raised <- estimate + unseen
  spread <- variance + unseen^2
  lower <- suppressWarnings(stats::qgamma(tail, estimate^2 / variance)) * variance / estimate
  upper <- stats::qgamma(tail, raised^2 / spread, lower.tail = FALSE) * spread / raised
  cbind(pmin(lower, estimate, na.rm = TRUE), pmax(upper, estimate + t * sqrt(variance)))
}

# Each term's large value, or NA unless it is an amount that is too skewed for a domain of this size (Cochran 1977).
large_values <- function(columns, estimate, u, records, units) {
  figure <- function(name) vapply(columns, function(column) c(column[[name]], NA)[1], 0)
  variation <- sqrt(units * u) / estimate
  rare <- estimate == 0 | (variation > 1 & units < 6 * (variation - 1 / variation)^2)
  skewed <- rare | (records < 6 * figure("squared_skewness") & u > (1e-9 * estimate)^2)
  unname(ifelse(skewed & estimate >= 0, figure("large"), NA))
}

interval_rows <- function(terms, estimate, variance, level, notes, share = FALSE, plain_size = NA, unseen = NA) {
  total <- ifelse(is.na(estimate), NA_real_, variance$total)
  df <- ifelse(is.na(total), NA_real_, variance$df)
  t <- stats::qt((1 + level) / 2, pmax(df, 0.05))
  limits <- cbind(estimate - t * sqrt(total), estimate + t * sqrt(total))
  limits[share, ] <- wilson_interval(estimate, total, t, plain_size)[share, ]
  widened <- which(!is.na(unseen + total))
  limits[widened, ] <- gamma_interval(estimate[widened], total[widened], t[widened], unseen[widened])
  notes <- c(notes, list(note(WIDENED, seq_along(terms) %in% widened)))
  own <- lapply(variance$notes, function(each) note(each$text, each$applies & !is.na(total)))
  notes <- c(notes, own, list(note(UNSTABLE, df < 0.5)))
  data.frame(
    term = terms, estimate = estimate, std_error = sqrt(total), df = df, lower = limits[, 1], upper = limits[, 2],
    note = add_notes(character(length(terms)), notes), row.names = NULL, stringsAsFactors = FALSE
  )
}

unpooled_rows <- function(terms, notes) {
  interval_rows(terms, rep(NA_real_, length(terms)), list(total = NA, df = NA), 0.95, notes)
}
