"""The random subset searches of MCD, fast S, MVE, EMVE and Stahel-Donoho."""
