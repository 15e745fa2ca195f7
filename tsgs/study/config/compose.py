"""Having Hydra compose an experiment's file with those that its defaults list names.

This is the one module that uses Hydra's private names. Its loader is used without `GlobalHydra`,
which belongs to the caller's own application if there is one.
"""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.version import VersionBase, setbase
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsgs.core.errors import StudyError
from tsgs.study.config.hydra_source import StudySource, as_layer
from tsgs.study.config.layers import Layer


class Composition(NamedTuple):
    """The flat settings of an experiment, and Hydra's facts that interpolations may refer to."""

    settings: Layer
    hydra: dict[str, Any]


def compose(
    path: Path,
    folders: Sequence[Path],
    group_overrides: Sequence[str] = (),
    global_groups: frozenset[str] = frozenset(),
) -> Composition:
    """Compose a file, looking for the files that it names beside it and then in the folders."""
    Plugins.instance().register(StudySource)
    setup_globals()  # the resolver ${now:...}
    search_path = create_config_search_path(None)
    for folder in reversed(dict.fromkeys([path.parent, *folders])):
        search_path.prepend("study", f"{StudySource.scheme()}://{folder}")
    loader = ConfigLoaderImpl(search_path)
    for source in loader.get_sources():
        if isinstance(source, StudySource):
            source.global_groups = global_groups
    try:
        with _version_base("1.3"):
            config = loader.load_configuration(
                path.name, ["hydra.job.name=study", *group_overrides], RunMode.RUN
            )
    except RecursionError:
        raise StudyError(
            f"{path}, or a file that it names, names itself in its defaults. Give it another name."
        ) from None
    except StudyError:
        raise
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        reason = str(error) or str(error.__cause__)
        reason = " ".join(reason.partition("Config search path:")[0].split())
        raise StudyError(f"Cannot compose {path}: {reason}") from None
    tree: Any = OmegaConf.to_container(config)
    facts = tree.pop("hydra")
    facts["job"] |= {"name": path.stem, "config_name": path.stem}
    return Composition(as_layer(tree), {key: facts[key] for key in ("job", "runtime")})


@contextlib.contextmanager
def _version_base(version: str) -> Iterator[None]:
    """Set the one global that Hydra's loader reads, and restore the caller's afterwards."""
    theirs = VersionBase.instance().version_base
    setbase(version)
    try:
        yield
    finally:
        VersionBase.instance().version_base = theirs
