"""A plain Hydra application that runs a study. Hydra's own --multirun gives each job a folder.

python examples/hydra_app.py --multirun columns=4,8
"""

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

import tsgs


@hydra.main(config_path=".", config_name="hydra_app", version_base="1.3")
def main(config: DictConfig) -> None:
    study = tsgs.run_study(config.study, out=HydraConfig.get().runtime.output_dir, jobs=1)
    print(study.summary[["estimator", "p", "k", "mean"]])


if __name__ == "__main__":
    main()
