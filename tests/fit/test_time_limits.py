"""A time limit and a number of steps bound a fit, and change nothing else."""

import json

import numpy as np
import pandas as pd
import pytest
from truths import truth

from splitspcp import ConvergenceWarning, fit
from splitspcp.cli import main


@pytest.mark.parametrize("rows", [500, 12000])
@pytest.mark.parametrize(("limit", "sweeps"), [({"max_iter": 2}, {2}), ({"time_limit": 1e-9}, {1, 2})])
def test_a_limit_that_bites_gives_the_best_so_far(limit, sweeps, rows):
    t = truth(0, rows, 30, 3)
    with pytest.warns(ConvergenceWarning, match=f"Raise {min(limit)}"):
        fitted = fit(t.X, **limit)
    assert fitted.status == min(limit) and len(fitted.history) in sweeps and fitted.passes >= 1
    assert np.abs(fitted.low_rank() - t.L).mean() < 0.2


def test_a_limit_that_does_not_bite_changes_nothing():
    X = truth(0, 300, 20, 2).X
    np.testing.assert_array_equal(fit(X, max_iter=100, time_limit=600).low_rank(), fit(X).low_rank())


@pytest.mark.parametrize("command", ["fit", "table"])
@pytest.mark.filterwarnings("ignore::splitspcp.ConvergenceWarning")
def test_the_commands_keep_the_model(command, tmp_path, capsys):
    pd.DataFrame(truth(0, 200, 8, 2).X).add_prefix("c").to_csv(tmp_path / "x.csv", index=False)
    for flags, status in (("--time-limit 600", "settled"), ("--max-iter 1", "max_iter")):
        assert main(f"{command} {tmp_path}/x.csv -o {tmp_path}/out --force --json {flags}".split()) == 0
        facts = json.loads(capsys.readouterr().out)
        assert facts["status"] == status and facts.get("solver", "fit") == "fit"
