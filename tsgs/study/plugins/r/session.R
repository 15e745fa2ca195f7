# The R side of r_session.py. Each line of input is a call, answered by one marked line of output.
local({
  scratch <- commandArgs(trailingOnly = TRUE)[1]
  loaded <- new.env()

  load_method <- function(key, source, folder) {
    if (dir.exists(folder)) setwd(folder)
    code <- parse(text = source, keep.source = TRUE)
    tokens <- utils::getParseData(code)
    words <- tokens[tokens$terminal, ]
    calls <- which(words$text == "library" & words$token == "SYMBOL_FUNCTION_CALL")
    attached <- setdiff(words$text[calls + 2], "package")
    if (grepl("character.only", source, fixed = TRUE)) attached <- NULL
    packages <- unique(c(words$text[words$token == "SYMBOL_PACKAGE"], gsub("[\"']", "", attached)))
    optional <- vapply(packages, function(name) {
      grepl(paste0("requireNamespace\\(.", name), source)
    }, TRUE)
    for (name in packages[!optional]) loadNamespace(name)
    # Methods share this process, so what one sources must stay out of the global environment.
    scope <- new.env(parent = globalenv())
    scope$source <- function(file, local = scope, ...) base::source(file, local = local, ...)
    eval(code, scope)
    estimate <- get0("estimate", scope, mode = "function")
    if (is.null(estimate)) stop("it must define estimate <- function(X, ...)")
    loaded[[key]] <- list(estimate = estimate, folder = getwd())
    used <- sort(union(packages[!optional], .packages()))
    versions <- vapply(used, function(name) format(utils::packageVersion(name)), "")
    list(
      formals = names(formals(estimate)),
      versions = paste(used, versions),
      depends_on = get0("depends_on", scope, inherits = FALSE)
    )
  }

  fit_method <- function(key, n, p, seed, parameters) {
    X <- matrix(readBin(scratch, "double", n * p), n, p)
    X[is.nan(X)] <- NA
    method <- loaded[[key]]
    setwd(method$folder)
    set.seed(seed, "Mersenne-Twister", "Inversion", "Rejection")
    result <- do.call(method$estimate, c(list(quote(X)), parameters))
    if (!is.list(result) || is.data.frame(result)) result <- list(covariance = result)
    if (is.null(result[["covariance"]])) {
      stop("estimate must return a covariance matrix, or a list with an entry `covariance`")
    }
    parts <- Filter(Negate(is.null), result[c("covariance", "location", "flagged")])
    parts <- lapply(parts, as.matrix)
    writeBin(unlist(lapply(parts, as.double), use.names = FALSE), scratch)
    lapply(parts, dim)
  }

  cpu_seconds <- function() sum(proc.time()[-3], na.rm = TRUE)

  input <- file("stdin", "r")
  while (length(line <- readLines(input, n = 1))) {
    warnings <- character()
    start <- cpu_seconds()
    reply <- tryCatch(
      withCallingHandlers(eval(parse(text = line)), warning = function(w) {
        warnings <<- union(warnings, conditionMessage(w))
        invokeRestart("muffleWarning")
      }),
      error = function(e) list(error = conditionMessage(e), package = e[["package"]])
    )
    reply <- c(reply, list(warnings = warnings, seconds = sprintf("%.6f", cpu_seconds() - start)))
    while (sink.number() > 0) sink()
    cat("tsgs-reply:")
    for (key in names(reply)) {
      for (text in enc2utf8(as.character(reply[[key]]))) {
        cat(" ", key, "=", as.character(charToRaw(text)), sep = "")
      }
    }
    cat("\n")
    flush(stdout())
  }
})
