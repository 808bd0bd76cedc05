"""No change of units, scale, origin or start may affect a verdict. See verdict_cases.py."""

import numpy as np
import pytest
from verdict_cases import FAMILIES
from verdict_trials import ESCAPING, SOLVERS, outcomes

pytestmark = pytest.mark.usefixtures("x64")

IN_CI = ["minimize", "least-squares", "lbfgs", "ptagd"]


def runs():
    for label in SOLVERS:
        for precision in "float32", "float64":
            marks = [] if (label, precision) == ("minimize", "float32") else [pytest.mark.slow]
            marks += [] if label in IN_CI else [pytest.mark.exhaustive]
            yield pytest.param(label, precision, marks=marks)


@pytest.mark.parametrize(("label", "precision"), list(runs()))
def test_no_false_verdict_and_few_missed(label, precision):
    found = [
        outcome
        for family in FAMILIES.values()
        for outcome in outcomes(family, family.kinds, label, np.dtype(precision), repeats=3)
    ]

    def where(field):
        return [(*one.case[:3], one.status, one.excess) for one in found if getattr(one, field)]

    assert where("false") == []
    assert len(where("kept")) <= len(where("at_saddle")) / 100
    if label not in ESCAPING:
        assert len(where("right")) > 0.9 * len(found)
        assert len(where("missed")) <= len(where("right")) / 100
