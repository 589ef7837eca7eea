"""What the ranks of a fit send each other."""

import json

import costs
import pytest
from launch import program


@pytest.mark.slow
def test_a_pass_costs_the_same_for_any_rows_and_sample_as_the_model_says():
    sizes = (24_000, 1000), (96_000, 2000)
    runs = [json.loads(program("fit_traffic", m, 100, 4, sample, ranks=4)) for m, sample in sizes]
    assert runs[1]["sample_rows"] == 2 * runs[0]["sample_rows"]
    assert runs[1]["busiest_pass_bytes"] == runs[0]["busiest_pass_bytes"]
    for run in runs:
        misfits = costs.misfits(4, 100, 4, run)
        assert all(abs(ratio - 1) < 0.1 for ratio in misfits.values()), misfits
