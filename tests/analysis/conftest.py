import json

import pytest


@pytest.fixture
def found(cli, monkeypatch):
    """Run `tsgs fit --json` and return its object. The report is slow to draw, so it is skipped."""
    monkeypatch.setattr("tsgs.analysis.report.write_report", lambda *arguments: None)

    def run(*words):
        status, output, errors = cli("fit", *words, "--json")
        assert status == 0, errors
        return json.loads(output)

    return run
