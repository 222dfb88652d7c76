import jrcup_framework as jf
from jrcup_framework.testing import check_component


def test_pencil_conforms():
    check_component(jf.create("estimator", "pencil"))
