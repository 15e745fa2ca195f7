"""`tsgs compile`."""

from argparse import Namespace

import joblib

from tsgs.cli.terminal import output, progress_bar
from tsgs.core.errors import MachineError
from tsgs.kernels.compiler import cache
from tsgs.kernels.compiler.jit import Kernel, all_kernels
from tsgs.kernels.compiler.progress import silence_progress


def compile_command(args: Namespace) -> None:
    """Compile every kernel that the cache lacks."""
    every = [(kernel, real) for kernel in all_kernels() for real in kernel.precisions]
    lacking = [(kernel, real) for kernel, real in every if not cache.load(kernel.entry_path(real))]
    parallel = joblib.Parallel(args.jobs or -1, return_as="generator_unordered", batch_size=1)
    with progress_bar("compile", "kernels") as progress:
        for done, _ in enumerate(parallel(joblib.delayed(_compile)(*each) for each in lacking), 1):
            progress(done, len(lacking))
    output().print(
        f"Compiled {len(lacking)} kernels. All {len(every)} are in {cache.folder()}.",
        soft_wrap=True,
    )


def _compile(kernel: Kernel, real: str) -> None:
    silence_progress()
    kernel.compiled(real)
    if not kernel.entry_path(real).exists():
        raise MachineError(f"Cannot keep compiled kernels in {cache.folder()}. Set TSGS_CACHE_DIR.")
