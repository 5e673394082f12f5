# Writes as_character.rds. R saves as.character(x) as the numbers x, but vapply's result as text.
whole <- c(99999L, 100000L, 2000000L, NA, -5L, 0L, 1L, 2L)
real <- c(1e5, 123456, 1 / 3, NA, 0.1 + 0.2, 1e-4, -Inf, 1234567890123456)
texts <- list(
  whole = as.character(whole), whole_written = vapply(whole, as.character, ""),
  real = as.character(real), real_written = vapply(real, as.character, "")
)
texts <- structure(texts, class = "data.frame", row.names = c(NA, -8L))
saveRDS(texts, "tests/files/data/as_character.rds")
