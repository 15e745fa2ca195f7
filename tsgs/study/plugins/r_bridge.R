# The R side of r_bridge.py. Each line of input is a call, answered by one marked line of output.
local({
  scratch <- commandArgs(trailingOnly = TRUE)[1]
  method <- NULL

  sourced <- character()  # the files that were read from the disk

  # source() takes a file from the study's copies, so that every worker runs the same text.
  source_from <- function(copies, home) function(file, local = FALSE, ..., chdir = FALSE) {
    if (isTRUE(local)) local <- parent.frame()
    if (!is.character(file)) return(base::source(file, local = local, ...))
    name <- if (getwd() == home && !chdir) file else normalizePath(file)
    if (is.null(copies[[name]]) || chdir) {
      sourced <<- union(sourced, name)
      return(base::source(file, local = local, ..., chdir = chdir))
    }
    base::source(exprs = parse(text = copies[[name]], encoding = "UTF-8"), local = local, echo = FALSE)
  }

  load_method <- function(source, folder, copies) {
    if (dir.exists(folder)) setwd(folder)
    attach(list(source = source_from(copies, getwd())), name = "tsgs", warn.conflicts = FALSE)
    code <- parse(text = source, keep.source = TRUE, encoding = "UTF-8")
    tokens <- utils::getParseData(code)
    words <- tokens[tokens$terminal, ]
    calls <- which(words$text %in% c("library", "require") & words$token == "SYMBOL_FUNCTION_CALL")
    attached <- setdiff(words$text[calls + 2], "package")
    if (grepl("character.only", source, fixed = TRUE)) attached <- NULL
    packages <- unique(c(words$text[words$token == "SYMBOL_PACKAGE"], gsub("[\"']", "", attached)))
    optional <- vapply(packages, function(name) {
      grepl(paste0("require(Namespace)?\\(.?", name), source)
    }, TRUE)
    for (name in packages[!optional]) loadNamespace(name)
    for (name in packages[optional]) requireNamespace(name, quietly = TRUE)  # for its version
    scope <- globalenv()
    eval(code, scope)
    estimate <- get0("estimate", scope, mode = "function")
    if (is.null(estimate)) stop("it must define estimate <- function(X, ...)")
    method <<- list(estimate = estimate, folder = getwd())
    used <- sort(loadedNamespaces(), method = "radix")
    versions <- vapply(used, function(name) getNamespaceVersion(name)[[1]], "")
    is_r_itself <- used != "base" & versions == versions[["base"]]
    list(
      sourced = sourced,
      formals = names(formals(estimate)),
      versions = paste(used, versions)[!is_r_itself],
      depends_on = get0("depends_on", scope, inherits = FALSE)
    )
  }

  fit_method <- function(n, p, seed, parameters) {
    X <- matrix(readBin(scratch, "double", n * p), n, p)
    X[is.nan(X)] <- NA
    # One setting of a sweep must not leave its options to the next.
    before <- options()
    on.exit(options(before[!mapply(identical, before, options()[names(before)])]))
    setwd(method$folder)
    set.seed(seed, "Mersenne-Twister", "Inversion", "Rejection")
    result <- with(method, do.call("estimate", c(list(quote(X)), parameters)))
    if (!is.list(result) || is.data.frame(result)) result <- list(covariance = result)
    if (is.null(names(result)) || !any(nzchar(names(result)))) {
      stop("estimate must return a covariance matrix, or a list of named values")
    }
    parts <- lapply(result[nzchar(names(result))], function(x) {
      if (is.data.frame(x) || inherits(x, "Matrix")) as.matrix(x) else x
    })
    parts <- Filter(function(x) is.numeric(x) || is.logical(x), parts)
    writeBin(as.double(unlist(lapply(parts, as.double), use.names = FALSE)), scratch)
    shape <- function(x) if (!is.null(dim(x))) dim(x) else if (length(x) != 1) length(x)
    list(
      names = names(parts),
      shapes = vapply(parts, function(x) paste(shape(x), collapse = " "), ""),
      types = vapply(parts, typeof, "")
    )
  }

  calls_of_method <- function(calls) {
    texts <- vapply(calls, function(call) deparse(call, nlines = 1)[1], "")
    texts[cumsum(startsWith(texts, "estimate(")) > 0 & cumsum(startsWith(texts, ".handle")) == 0]
  }

  cpu_seconds <- function() sum(proc.time()[-3], na.rm = TRUE)

  input <- file("stdin", "r")
  while (length(line <- readLines(input, n = 1))) {
    warnings <- calls <- character()
    start <- cpu_seconds()
    reply <- tryCatch(
      withCallingHandlers(eval(parse(text = line)), warning = function(w) {
        warnings <<- union(warnings, conditionMessage(w))
        invokeRestart("muffleWarning")
      }, error = function(e) calls <<- calls_of_method(sys.calls())),
      error = function(e) list(error = conditionMessage(e), package = e[["package"]], calls = calls)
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
