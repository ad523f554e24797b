# Reading a bundle. Names and labels are only ever data here: none is parsed or evaluated.

FORMAT <- 1

refuse <- function(...) stop(..., call. = FALSE)

# The columns of a CSV file, as `what` types them. Unlike read.csv, this guesses nothing, so the label "NA" stays text.
read_fields <- function(path, what = NULL) {
  if (!file.exists(path)) refuse(path, " is missing. Copy the whole bundle again.")
  connection <- file(path, "r")
  on.exit(close(connection))
  fields <- function(...) {
    scan(connection, sep = ",", quote = "\"", na.strings = character(), encoding = "UTF-8", quiet = TRUE, ...)
  }
  header <- if (is.null(what)) fields(what = "", nlines = 1) else unlist(fields(what = lapply(what, as.null), nmax = 1))
  if (is.null(what)) what <- stats::setNames(rep(list(""), length(header)), header)
  fields(what = what, multi.line = FALSE)
}

# The files put an apostrophe before text that a spreadsheet would run.
without_apostrophe <- function(text, added) ifelse(added == "1", substring(text, 2), text)

read_columns <- function(folder) {
  listed <- read_fields(file.path(folder, "metadata", "columns.csv"))
  labels <- read_fields(file.path(folder, "metadata", "labels.csv"))
  amounts <- lapply(read_fields(file.path(folder, "metadata", "amounts.csv")), as.numeric)
  columns <- lapply(seq_along(listed$column), function(position) {
    own <- as.integer(labels$position) == position
    list(
      written = listed$column[position], role = listed$role[position], type = listed$type[position],
      depth = as.integer(listed$depth[position]), written_labels = labels$label[own],
      labels = without_apostrophe(labels$label[own], labels$apostrophe[own]),
      squared_skewness = amounts$squared_skewness[match(position, amounts$position)],
      large = amounts$large[match(position, amounts$position)]
    )
  })
  stats::setNames(columns, without_apostrophe(listed$column, listed$apostrophe))
}

typed <- function(values, column, name) {
  if (column$type == "date") return(as.Date(values, "%Y-%m-%d"))
  if (is.numeric(values)) return(values)
  codes <- match(values, column$written_labels)
  if (anyNA(codes) || anyDuplicated(column$written_labels)) {
    refuse("R can't tell the labels of ", encodeString(name, quote = "'"), " apart. Leave it out with `columns`.")
  }
  structure(codes, levels = column$labels, class = c(if (column$type == "ordinal") "ordered", "factor"))
}

read_copy <- function(path, md5, columns, wanted) {
  if (!identical(unname(tools::md5sum(path)), md5)) {
    refuse(path, " is missing or has been changed. Copy the whole bundle again.")
  }
  what <- lapply(columns, function(column) if (column$type %in% c("integer", "number")) 0 else "")
  what[!wanted] <- list(NULL)
  Map(typed, read_fields(path, what)[wanted], columns[wanted], names(columns)[wanted])
}

# A column is read only from the copies in which it can differ. The others share it, which costs no memory.
read_copies <- function(folder, columns, wanted) {
  files <- read_fields(file.path(folder, "metadata", "copies.csv"))
  depths <- vapply(columns, `[[`, 0L, "depth")
  copies <- vector("list", length(files$file))
  values <- list()
  for (number in seq_along(copies)) {
    changed <- max(0, which(c(files$l[number], files$i[number], files$j[number]) != "0"))
    fresh <- wanted & depths >= changed
    if (any(fresh)) {
      path <- file.path(folder, files$file[number])
      values[names(columns)[fresh]] <- read_copy(path, files$md5[number], columns, fresh)
    }
    copies[[number]] <- structure(values, class = "data.frame", row.names = .set_row_names(length(values[[1]])))
  }
  stats::setNames(copies, sprintf("l = %s, i = %s, j = %s", files$l, files$i, files$j))
}

read_strata <- function(folder) {
  listed <- read_fields(file.path(folder, "metadata", "strata.csv"))
  strata <- data.frame(units = as.numeric(listed$units), population = as.numeric(listed$population))
  strata$fraction <- ifelse(is.na(strata$population), 0, strata$units / strata$population)
  strata$single <- strata$units == 1 & strata$fraction < 1
  strata
}

# The census rule makes the finite-population correction itself, so only a survey's design carries it.
sample_design <- function(copy, strata, rule) {
  stratum <- as.integer(copy[["_stratum"]])
  unit <- if (is.null(copy[["_cluster"]])) seq_along(stratum) else as.integer(copy[["_cluster"]])
  population <- if (rule != "census" && !anyNA(strata$population)) data.frame(size = strata$population[stratum])
  design <- survey::svydesign(
    ids = data.frame(unit), strata = data.frame(stratum), weights = data.frame(weight = copy[["_weight"]]),
    fpc = population, data = copy, check.strata = FALSE
  )
  watched(design)
}

read_release <- function(folder = ".", columns = NULL, single_cluster = "adjust") {
  if (!requireNamespace("survey", quietly = TRUE)) refuse("This needs a package: run install.packages(\"survey\").")
  if (!is.character(folder) || length(folder) != 1 || !file.exists(file.path(folder, "metadata", "release.csv"))) {
    refuse("There is no bundle in that folder. Give the one that holds censussyn.R, csv and metadata.")
  }
  if (!is.character(single_cluster) || !isTRUE(single_cluster %in% names(SINGLE_CLUSTER))) {
    refuse("single_cluster must be \"adjust\", \"average\" or \"certainty\".")
  }
  about <- read_fields(file.path(folder, "metadata", "release.csv"))
  if (!identical(as.numeric(about$format), FORMAT) || !isTRUE(about$rule %in% names(RULES))) {
    refuse("This script can't pool this release. Use the censussyn.R that came with it.")
  }
  described <- read_columns(folder)
  unknown <- setdiff(columns, names(described))
  if (length(unknown)) refuse("There is no column ", encodeString(unknown[1], quote = "'"), ". See codebook.html.")
  wanted <- is.null(columns) | names(described) %in% columns | vapply(described, `[[`, "", "role") != "data"
  strata <- read_strata(folder)
  copies <- read_copies(folder, described, wanted)
  distorted <- read_fields(file.path(folder, "metadata", "distorted.csv"))
  watch_estimators()
  release <- list(
    folder = normalizePath(folder), rule = about$rule, shape = as.integer(c(about$m1, about$m2, about$m3)),
    columns = described[wanted], strata = strata, single_cluster = single_cluster, copies = copies,
    design = sample_design(copies[[1]], strata, about$rule), clustered = !is.null(copies[[1]][["_cluster"]]),
    distorted = unname(split(names(described)[as.integer(distorted$position)], as.integer(distorted$table)))
  )
  structure(release, class = "censussyn_release")
}

registerS3method("print", "censussyn_release", function(x, ...) {
  records <- format(nrow(x$copies[[1]]), big.mark = ",")
  cat(sprintf("A release of %s records in %d copies, with the rule '%s'.\n", records, length(x$copies), x$rule))
  cat("Columns:", encodeString(names(x$columns)), fill = TRUE)
  for (table in x$distorted) cat("Distorted: ", encodeString(table_name(table)), "\n", sep = "")
  invisible(x)
})
