# Rscript tools/export_data.R PACKAGE NAME PART    prints a package's data set as CSV.
# PART is R code in the data frame `rows`.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
name <- arguments[2]
if (system.file(package = package) == "") {
  stop("In R, run install.packages(\"", package, "\").", call. = FALSE)
}
data(list = name, package = package)
rows <- as.data.frame(get(name))
rows <- eval(parse(text = arguments[3]))
rows[] <- lapply(rows, function(column) replace(column, is.na(column), NA))  # some dates are NaN
write.csv(rows, row.names = FALSE, quote = FALSE, na = "")
