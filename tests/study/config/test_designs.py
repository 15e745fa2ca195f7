"""Cases that differ in their replicates and estimators, and a correlation of one's own."""

import numpy as np
import pandas as pd
import pytest
from helpers import numbers
from helpers import small_study as run

import tsgs
from tsgs.core.errors import StudyError
from tsgs.simulate.fixed import FixedCorrelation
from tsgs.study.config.plan import make_plan
from tsgs.study.config.resolve import load_config

R = np.array([[1, 0.5, -0.25], [0.5, 1, 0], [-0.25, 0, 1]])
CASES = [{"p": 4, "n": 40}, {"p": 12, "n": 10, "estimators": ["ledoit_wolf"], "replicates": 5}]
STUDY = {"cases": CASES, "k": 3, "contamination": "icm", "replicates": 3}


def test_a_case_costs_only_its_own_fits():
    study = tsgs.run_study(STUDY, jobs=1)
    counts = study.results.groupby(["p", "estimator"], sort=False).size()
    assert counts.to_dict() == {(4, "MLE"): 3, (4, "2SGS"): 3, (12, "LedoitWolf"): 5}
    assert tsgs.table(study).notna().to_numpy().tolist() == [[1, 0], [1, 0], [0, 1]]


@pytest.mark.slow
def test_such_cases_can_be_sharded(cli):
    for index in (1, 2):
        tsgs.run_study(STUDY, shard=(index, 2), out=f"shard{index}", jobs=1)
    assert cli("merge", "all", "shard1", "shard2")[0] == 0
    whole = tsgs.run_study(STUDY, jobs=1).results
    pd.testing.assert_frame_equal(numbers(tsgs.load_results("all")), numbers(whole))


def test_an_estimator_that_cannot_fit_a_size_gets_a_dash_and_its_reason(here):
    study = run(p=[3, 12], n=10, k=3, contamination="icm", estimators=["mle", "ledoit_wolf"])
    tsgs.table(study, out="t.md")
    text = (here / "t.md").read_text("utf-8")
    assert "| - |" in text
    assert "MLE cannot fit n = 10 and p = 12: it needs at least" in text
    assert "MLE cannot fit" in tsgs.table(run(p=[3, 12], n=10, estimators="mle")).attrs["note"]
    with pytest.raises(StudyError, match="MLE cannot fit n = 10 and p = 12"):
        run(p=12, n=10, estimators=["mle", "ledoit_wolf"])


@pytest.mark.parametrize(
    "text",
    [
        "1,0.5,-0.25\n0.5,1,0\n-0.25,0,1",
        '"","a","b","c"\n"a",1,0.5,-0.25\n"b",0.5,1,0\n"c",-0.25,0,1\n',
        '"","V1","V2","V3"\r\n"1",1,0.5,-0.25\r\n"2",0.5,1,0\r\n"3",-0.25,0,1\r\n',
        ",0,1,2\n0,1.0,0.5,-0.25\n1,0.5,1.0,0.0\n2,-0.25,0.0,1.0\n",
        "0,1,2\n1.0,0.5,-0.25\n0.5,1.0,0.0\n-0.25,0.0,1.0\n",
        "\ufeffMy matrix\n\n;a;b;c\na;1;0,5;-0,25\nb;0,5;1;0\nc;-0,25;0;1\n",
        "# from savetxt\n1.0e+00 5.0e-01 -2.5e-01\n5.0e-01 1.0e+00 0.0e+00\n-2.5e-01 0 1\n",
        "1\t\t\n.5\t1\t\n-.25\t0\t1\n",
        "1,0.5,-0.25\n,1,0\n,,1",
    ],
)
def test_a_matrix_as_people_save_it(here, text):
    (here / "R.csv").write_bytes(text.encode())
    assert FixedCorrelation("R.csv")().tolist() == R.tolist()


def test_a_matrix_in_a_workbook_or_from_numpy(here):
    pd.DataFrame(R).to_excel("R.xlsx")
    np.save("R.npy", R)
    assert (
        FixedCorrelation("R.xlsx")().tolist() == FixedCorrelation("R.npy")().tolist() == R.tolist()
    )


@pytest.mark.parametrize("matrix", [R, R.tolist(), [R.tolist()]])
def test_a_matrix_inline_is_no_sweep_and_decides_p(matrix):
    settings = {"correlation": "fixed", "correlation.fixed.matrix": matrix}
    plan = make_plan(load_config("robustness", settings=settings))
    assert {(s.p, s.correlation({}).tobytes()) for s in plan.scenarios} == {(3, R.tobytes())}


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ("[[2,0],[0,1]]", "diagonal must be 1, but row 1, column 1 is 2"),
        ("[[1,0.5],[0.4,1]]", "not symmetric: row 1, column 2"),
        ("[[1,2],[2,1]]", "between -1 and 1"),
        ("[[1,0.9,-0.9],[0.9,1,0.9],[-0.9,0.9,1]]", "not positive definite"),
        ("[[1,0,0],[0,1,0]]", "2 rows of 3 numbers"),
        ("[[1,NA],[NA,1]]", "without gaps"),
        ("[1,0.5]", "list of rows"),
    ],
)
def test_what_is_no_correlation_matrix_is_refused(matrix, cause):
    with pytest.raises(StudyError, match=cause):
        make_plan(load_config(None, ["correlation=fixed", f"correlation.matrix={matrix}"]))
