# The R side of r_bridge.py. Each line of input is a call, answered by one marked line of output.
local({
  scratch <- commandArgs(trailingOnly = TRUE)[1]
  home <- NULL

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

  seed_with <- function(seed) set.seed(seed, "Mersenne-Twister", "Inversion", "Rejection")

  load_file <- function(source, folder, copies, wanted) {
    if (dir.exists(folder)) setwd(folder)
    home <<- getwd()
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
    seed_with(0)  # so that what the file draws as it loads is the same on every worker
    eval(code, scope)
    defined <- Filter(function(name) exists(name, scope, mode = "function", inherits = FALSE), wanted)
    describe <- function(name) {
      given <- formals(args(scope[[name]]))
      defaults <- ifelse(vapply(given, deparse1, "") == "", "none", "other")
      is_number <- vapply(given, function(value) is.numeric(value) && is.finite(value), TRUE)
      defaults[is_number] <- sprintf("%.17g", as.double(given[is_number]))
      sprintf("%s %s %s", name, defaults, names(given))
    }
    used <- sort(loadedNamespaces(), method = "radix")
    versions <- vapply(used, function(name) getNamespaceVersion(name)[[1]], "")
    is_r_itself <- used != "base" & versions == versions[["base"]]
    list(
      sourced = sourced,
      functions = defined,
      formals = unlist(lapply(defined, describe)),
      versions = paste(used, versions)[!is_r_itself],
      depends_on = get0("depends_on", scope, inherits = FALSE)
    )
  }

  read_arrays <- function(layout) {
    input <- file(scratch, "rb")
    on.exit(close(input))
    lapply(layout, function(form) {
      x <- readBin(input, "double", prod(form$dim))
      x[is.nan(x)] <- NA
      if (form$logical) x <- as.logical(x)
      if (length(form$dim) > 1) array(x, form$dim) else x
    })
  }

  call_function <- function(name, seed, layout, others) {
    # Arrays go by their names, or a traceback would print them.
    arrays <- read_arrays(layout)
    is_unnamed <- names(arrays) == "..1"
    names(arrays)[is_unnamed] <- "X"
    arguments <- lapply(names(arrays), as.name)
    names(arguments) <- ifelse(is_unnamed, "", names(arrays))
    # R would give `k` to an argument `keep` before `...`, unless that is passed as blank.
    passed <- setdiff(c(names(arguments), names(others)), "")
    unset <- setdiff(names(formals(args(name))), passed)
    blank <- Filter(function(own) "..." %in% unset && any(startsWith(own, passed)), unset)
    others <- c(others, setNames(rep(list(quote(expr = )), length(blank)), blank))
    # One setting of a sweep must not leave its options to the next.
    before <- options()
    on.exit(options(before[!mapply(identical, before, options()[names(before)])]))
    setwd(home)
    seed_with(seed)
    result <- do.call(name, c(arguments, others), envir = list2env(arrays, parent = globalenv()))
    if (name == "metric" && length(names(result)) > 1) result <- as.list(result)
    is_list <- is.list(result) && !is.data.frame(result)
    parts <- if (is_list) result[nzchar(names(result))] else setNames(list(result), "")
    parts <- lapply(parts, function(x) {
      if (is.data.frame(x) || inherits(x, "Matrix")) as.matrix(x) else x
    })
    parts <- Filter(function(x) is.numeric(x) || is.logical(x), parts)
    if (!length(parts)) stop(name, " must return numbers, or a list of named values")
    writeBin(as.double(unlist(lapply(parts, as.double), use.names = FALSE)), scratch)
    shape <- function(x) if (!is.null(dim(x))) dim(x) else if (length(x) != 1) length(x)
    list(
      names = names(parts),
      shapes = vapply(parts, function(x) paste(shape(x), collapse = " "), ""),
      types = vapply(parts, typeof, "")
    )
  }

  calls_of_user <- function(calls) {
    texts <- vapply(calls, function(call) deparse(call, nlines = 1)[1], "")
    is_inside <- cumsum(startsWith(texts, "do.call(name, ")) > 0
    texts[is_inside & cumsum(startsWith(texts, ".handle")) == 0][-1]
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
      }, error = function(e) calls <<- calls_of_user(sys.calls())),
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
