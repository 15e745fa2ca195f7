"""The command that runs one scenario of a study alone."""

import shlex
from typing import Any

from tsgs.study.config.overrides import as_override
from tsgs.study.config.settings import Config
from tsgs.study.plugins.sampling import MODELS, NUMBERS, Scenario


def command_for(config: Config, scenario: Scenario) -> str:
    """Return the study's own command, with overrides that leave only this scenario."""
    settings: dict[str, Any] = {"cases": None} if config.cases else {}
    for group in MODELS:
        block = getattr(scenario, group)
        if config.settings[group] != [block.name] or group == "contamination":
            settings[group] = block.name
        settings |= block.shown
    unused = {"fraction", "k", "jitter"} - set(scenario.contamination.injected_arguments.values())
    for key in NUMBERS:
        value = getattr(scenario, key)
        if key not in unused and value is not None and config.settings[key] != [value]:
            settings[key] = value
    if scenario.distribution.shape:
        settings.pop("p", None)
    words = shlex.split(config.command or "tsgs run ...")
    kept = [word for word in words if not _is_replaced(word, settings)]
    return shlex.join([*kept, *(as_override(*setting) for setting in settings.items())])


def _is_replaced(override: str, settings: dict[str, Any]) -> bool:
    """Return whether it is given again, or is a parameter of a model that may now be left out."""
    key = override.partition("=")[0].lstrip("+~")
    is_parameter = key.startswith(tuple(f"{group}." for group in MODELS)) and "=" in override
    return key in settings or key == "n_per_p" or (is_parameter and not key.endswith("_target_"))
