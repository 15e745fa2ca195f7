"""Table 3 and its figure, on a made-up table of the chemical data's size."""

import numpy as np
import pandas as pd
from helpers import normal_sample

from tsgs.paper.chemical_report import chemical_figures


def test_the_table_has_both_values_of_b_and_the_figure_shows_its_cases(here, cli):
    X = np.exp(normal_sample(53, 20)[0] / 2)
    pd.DataFrame(X).add_prefix("V").to_csv("rocks.csv", index=False)
    command = "run chemical --chemical rocks.csv replicates=3 estimators=[tsgs,paper_tsgs] --out r"
    assert cli(*command.split())[0] == 0
    default, papers = pd.read_csv("r/chemical.csv")["case"]
    assert default != papers
    assert "The paper's 2SGS has b = 0.5" in (here / "r/table3.md").read_text("utf-8")
    assert pd.read_csv("r/table3.csv")["paper_case"].notna().all()
    (picture,) = chemical_figures(here / "r/chemical_cells.csv")
    assert f"as in Table 3: {round(53 * papers)} of 53" in picture.draw().axes[0].get_title()
