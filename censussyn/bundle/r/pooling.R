# Running the user's estimator in each copy, and pooling its results.

# Sampling fractions within this ratio of each other count as equal.
MAX_FRACTION_RATIO <- 1.1

# Each copy's results. Records wait in `folder` for the pooled estimate, so that one copy's are in memory at a time.
estimate_in_copies <- function(release, estimator, folder) {
  # A census's stratum of one unit is a whole one, though its design does not say so.
  lonely <- if (any(release$strata$single)) release$single_cluster else "certainty"
  # An ordinal is compared with its first level.
  before <- options(contrasts = c("contr.treatment", "contr.treatment"), survey.lonely.psu = lonely)
  warned <- character()
  on.exit({
    options(before)
    for (text in warned) warning(text, call. = FALSE)
  })
  lapply(seq_along(release$copies), function(copy) {
    design <- release$design
    design$variables <- release$copies[[copy]]
    result <- withCallingHandlers(
      estimator(design),
      warning = function(warning) {
        warned <<- union(warned, conditionMessage(warning))
        invokeRestart("muffleWarning")
      },
      error = function(error) refuse("In the copy ", names(release$copies)[copy], ": ", conditionMessage(error))
    )
    domains <- domains_of(result)
    outlines <- lapply(seq_along(domains), function(number) {
      domain <- domains[[number]]
      saveRDS(domain, file.path(folder, paste(copy, number)), compress = FALSE)
      kept <- domain[intersect(c("kind", "group", "estimate", "share", "summed", "used", "basis", "fault"), names(domain))]
      c(kept, records = length(domain$unit), size = sum(domain$weight))
    })
    list(reported = reported(result), basis = basis_of(result), outlines = outlines)
  })
}

# The copies that stand for all, where the results vary over only the first `depth` of the indices l, i and j.
leading_copies <- function(shape, depth) {
  repeats <- prod(shape[seq_len(3) > depth])
  (seq_len(prod(shape)) - 1) %/% repeats * repeats + 1
}

depth_of <- function(release, columns) max(0, vapply(release$columns[columns], `[[`, 0L, "depth"))

# The rules depend on the indices over which the columns vary. Results that vary over more show that one was overlooked.
pooled_depth <- function(results, shape, depth) {
  while (depth < 3 && !identical(results, results[leading_copies(shape, depth)])) depth <- depth + 1
  depth
}

pool_by_stratum <- function(results, copies, shape, release, level, folder) {
  groups <- lapply(results, function(result) vapply(result$outlines, function(outline) c(outline$group, "")[1], ""))
  # The copy with the most groups gives their order.
  tables <- lapply(unique(unlist(groups[order(-lengths(groups))])), function(group) {
    numbers <- vapply(groups, function(own) match(group, own), 0L)
    outlines <- Map(function(result, number) if (!is.na(number)) result$outlines[[number]], results, numbers)
    records <- function(copy) readRDS(file.path(folder, paste(copies[copy], numbers[copy])))
    rows <- pool_domain(outlines, records, shape, release, level)
    if (nzchar(group)) rows$term <- if (nrow(rows) == 1) group else paste(group, rows$term, sep = ":")
    rows
  })
  do.call(rbind, tables)
}

pool_as_one_stratum <- function(results, shape, release, level) {
  found <- lapply(results, `[[`, "reported")
  if (any(vapply(found, is.null, NA))) {
    refuse("The function must return a result that has coef() and vcov(), or list(estimate = , variance = ).")
  }
  if (any(vapply(found, function(each) anyDuplicated(names(each$estimate)) > 0 || any(each$variance < 0), NA) %in% TRUE)) {
    refuse("The function gave two estimates the same name, or a negative variance.")
  }
  terms <- unique(unlist(lapply(found, function(each) names(each$estimate))))
  if (length(unique(lapply(results, `[[`, "basis"))) > 1) return(unpooled_rows(terms, list(note(DIFFERENT_MODELS, TRUE))))
  gathered <- function(name) by_copy(found, function(each) unname(each[[name]][match(terms, names(each$estimate))]))
  estimates <- gathered("estimate")
  usable <- colSums(!is.finite(estimates + gathered("variance"))) == 0
  estimates[, !usable] <- NA

  strata <- release$strata
  unequal <- release$rule == "census" && max(strata$fraction) > MAX_FRACTION_RATIO * min(strata$fraction)
  fraction <- if (unequal) min(strata$fraction) else sum(strata$units) / sum(strata$population)
  if (release$rule != "census") fraction <- 0
  squares <- mean_squares(estimates, shape)
  variance <- RULES[[release$rule]](list(
    shape = shape, whole = squares, strata = squares, sampled = lapply(squares, `*`, fraction),
    u = (1 - fraction) * colMeans(gathered("variance")), df = max(1, sum(strata$units) - nrow(strata))
  ))
  notes <- list(
    note(ABSENT, !usable), note(ONE_STRATUM, usable), note(UNEQUAL_FRACTIONS, usable & unequal),
    note(SINGLE_CLUSTER[[release$single_cluster]], usable & any(strata$single))
  )
  interval_rows(terms, mean_over_copies(estimates), variance, level, notes)
}

# The release's columns that the function names, or that its estimators were given.
columns_used <- function(release, estimator, results) {
  written <- setdiff(all.vars(body(estimator)), names(formals(estimator)))
  given <- unlist(lapply(results, function(result) lapply(result$outlines, `[[`, "used")))
  intersect(names(release$columns), c(written, given))
}

with_distortion <- function(table, release, used) {
  distorted <- Filter(function(columns) all(columns %in% used), release$distorted)
  if (!length(distorted)) return(table)
  more <- if (length(distorted) > 1) sprintf(" and %d more table(s)", length(distorted) - 1)
  text <- paste0("the release distorts ", table_name(distorted[[1]]), more, ", so this may be biased")
  warning(encodeString(text), call. = FALSE)
  table$note <- add_notes(table$note, list(note(text, TRUE)))
  table
}

pool_release <- function(release, estimator, level = 0.95) {
  if (!inherits(release, "censussyn_release")) refuse("The first argument must be what read_release() returns.")
  if (!is.function(estimator)) {
    refuse("The second argument must be a function, such as function(design, ...) survey::svymean(~x, design, ...).")
  }
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    refuse("The level must be a share between 0 and 1, such as 0.95.")
  }
  watch_estimators() # a release that was saved and loaded again has not registered them
  dir.create(folder <- tempfile("censussyn"))
  on.exit(unlink(folder, recursive = TRUE))
  results <- estimate_in_copies(release, estimator, folder)

  used <- columns_used(release, estimator, results)
  by_stratum <- all(vapply(results, function(result) length(result$outlines) > 0, NA))
  depth <- pooled_depth(results, release$shape, depth_of(release, if (by_stratum) used else names(release$columns)))
  copies <- unique(leading_copies(release$shape, depth))
  shape <- ifelse(seq_len(3) <= depth, release$shape, 1)
  table <- if (by_stratum) {
    pool_by_stratum(results[copies], copies, shape, release, level, folder)
  } else {
    pool_as_one_stratum(results[copies], shape, release, level)
  }
  with_distortion(table, release, used)
}
