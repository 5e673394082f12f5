# Sourced by the scripts in this folder, which run from the project's root:
#   Rscript tests/reference/NAME.R    writes    tests/reference/NAME.json

# Looks where tests/support.py looks.
reference_data <- function(name, ...) {
  folders <- Sys.getenv("LEXIS_REFERENCE_DATA")
  if (folders == "") folders <- c("reference-data", "../shared/data")
  found <- Filter(file.exists, t(outer(folders, paste0(name, c(".csv", ".csv.gz")), file.path)))
  if (length(found) == 0) {
    stop(name, ".csv is not in ", folders[1], ". Run `make data`.", call. = FALSE)
  }
  read.csv(found[1], ...)
}

bundled_data <- function(name) {
  read.csv(file.path("lexis/datasets/data", paste0(name, ".csv")), na.strings = c("", "."))
}

# The versions of R, of the attached packages, and of two that others call without attaching them.
versions_in_use <- function() {
  packages <- union(names(sessionInfo()$otherPkgs), intersect(c("Epi", "survival"), loadedNamespaces()))
  versions <- sapply(sort(packages, method = "radix"), function(p) format(packageVersion(p)), simplify = FALSE)
  c(list(R = format(getRversion())), versions)
}

write_answers <- function(name, answers, digits = I(13), na = "null", ...) {
  path <- file.path("tests/reference", paste0(name, ".json"))
  answers$versions <- versions_in_use()
  jsonlite::write_json(answers, path, digits = digits, auto_unbox = TRUE, pretty = TRUE, na = na, ...)
}
