"""Finding, checking, calling and fingerprinting estimators, data models and metrics."""
