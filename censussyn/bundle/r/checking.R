# Repeating the bundle's check estimates, which censussyn made, with this installation of R and `survey`.

CHECKED <- c("estimate", "std_error", "df", "lower", "upper")

# The pooled row of one check. Its function is put together from symbols and values, so no name or label is parsed.
repeat_check <- function(release, check) {
  written <- vapply(release$columns, `[[`, "", "written")
  position <- function(text) {
    if (!text %in% written) refuse("The checks need columns that were not read. Call read_release() without `columns`.")
    match(text, written)
  }
  symbol <- function(text) as.name(names(written)[position(text)])
  code <- function(text, label) match(label, release$columns[[position(text)]]$written_labels)
  y <- symbol(check$column)
  domain <- quote(design)
  if (nzchar(check$domain_column)) {
    wanted <- code(check$domain_column, check$domain_label)
    domain <- bquote(subset(design, as.integer(.(symbol(check$domain_column))) == .(wanted)))
  }
  estimator <- function(design) NULL
  body(estimator) <- switch(check$statistic,
    mean = ,
    share = bquote(survey::svymean(~ .(y), .(domain), na.rm = TRUE)),
    total = bquote(survey::svytotal(~ .(y), .(domain), na.rm = TRUE)),
    ratio = bquote(survey::svyratio(~ .(y), ~ .(symbol(check$x)), .(domain), na.rm = TRUE)),
    slope = bquote(survey::svyglm(.(y) ~ .(symbol(check$x)), .(domain)))
  )
  row <- switch(check$statistic, share = code(check$column, check$label), slope = 2, 1)
  suppressWarnings(pool_release(release, estimator))[row, CHECKED]
}

check_release <- function(release) {
  if (!inherits(release, "censussyn_release")) refuse("The argument must be what read_release() returns.")
  # The checks have t intervals, even for a skewed amount.
  release$columns <- lapply(release$columns, replace, "large", NA_real_)
  checks <- read_fields(file.path(release$folder, "checks.csv"))
  differences <- vapply(seq_along(checks$statistic), function(row) {
    check <- lapply(checks, `[`, row)
    expected <- as.numeric(check[CHECKED])
    found <- unlist(repeat_check(release, check))
    # An estimate or a limit can be near zero, so its difference is judged against the error too.
    scale <- pmax(abs(expected), ifelse(CHECKED == "df", 0, expected[2]))
    max(ifelse(found == expected, 0, abs(found - expected) / scale))
  }, 0)
  failed <- which(is.na(differences) | differences > 1e-6)
  if (length(failed)) {
    refuse("R's results differ from checks.csv in row ", paste(failed, collapse = ", "), ". Don't rely on its intervals.")
  }
  message("All ", length(differences), " check estimates agree to 1e-6.")
  invisible(differences)
}
