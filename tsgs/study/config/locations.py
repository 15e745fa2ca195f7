"""Where experiments and the files of named blocks are looked for."""

from pathlib import Path

from tsgs.core.code_hash import PACKAGE
from tsgs.core.errors import StudyError, unknown

_ROOT = PACKAGE if (PACKAGE / "conf").is_dir() else PACKAGE.parent  # a wheel, or a checkout
CONF, EXPERIMENTS = _ROOT / "conf", _ROOT / "experiments"


def search_folders(*first: Path) -> tuple[Path, ...]:
    """Return the folders that may hold blocks such as estimator/NAME.yaml, the user's first."""
    own = [folder for folder in (*first, Path.cwd()) if folder != EXPERIMENTS]
    return tuple(dict.fromkeys([*(f for folder in own for f in (folder, folder / "conf")), CONF]))


def block_files(group: str, folders: tuple[Path, ...]) -> dict[str, Path]:
    """Return the file of each named block of a group. The first folder that has one wins."""
    return {
        path.stem: path
        for folder in reversed(folders)
        for path in sorted(folder.glob(f"{group}/*.yaml"))
    }


def experiments() -> dict[str, Path]:
    """Return the experiments by name; one in the working directory hides a packaged one."""
    found = {path.stem: path for path in sorted(EXPERIMENTS.glob("*.yaml"))}
    found |= {path.stem: path for path in sorted(Path.cwd().glob("experiments/*.yaml"))}
    here = {name: Path.cwd() / f"{name}.yaml" for name in found}
    return found | {name: path for name, path in here.items() if path.is_file()}


def find_experiment(name: str, config_dirs: tuple[Path, ...]) -> Path:
    """Return the file of an experiment that is given by its path or its name."""
    is_file_name = name.lower().endswith((".yaml", ".yml"))
    for folder in (*config_dirs, Path.cwd()):
        path = folder / (name if is_file_name else f"{name}.yaml")
        if path.is_file():
            return path.resolve()
    if is_file_name:
        raise StudyError(f"There is no file {name}.")
    if name not in experiments():
        raise unknown("experiment", name, experiments())
    return experiments()[name]
