"""The UE's bound when extra power goes to an active RIS, or to the UE beside a passive one."""

import numpy as np

import jrcup_framework as jf
from common import PUBLISHED, Run
from curves import Curves

# The paper does not give its beams for G = 169, so those are a draw of our own.
MANY = {"transmissions": 169, "beams": "random-structured"}
CASES = {
    "K32_G9_ris15": {},
    "K32_G169_ris15": MANY,
    "K128_G169_ris15": {**MANY, "subcarriers": 128, "subcarrier_spacing": 100e6 / 128},
    "K32_G9_ris5": {"ris_shape": (5, 5)},
    "K32_G9_ris10": {"ris_shape": (10, 10)},
}


def main(run):
    published = PUBLISHED["active_vs_passive"]
    extra_dbm = published["extra_power_dbm"]
    extras = 10 ** (np.array(extra_dbm) / 10 - 3)
    titles = {case: "UE bound (m): K = {}, G = {}, RIS side {}".format(*_sizes(case)) for case in CASES}
    curves = Curves("extra_power_dbm", "Extra power (dBm)", titles)
    for case, changes in CASES.items():
        scenario = jf.Scenario.paper(**changes)
        variants = {
            "active": [scenario.replace(ris_power=extra) for extra in extras],
            "passive": [scenario.replace(passive_ris=True, tx_power=scenario.tx_power + extra) for extra in extras],
        }
        for name, scenarios in variants.items():
            curves.add(case, name, extra_dbm, [variant.bounds().ue_positions[0] for variant in scenarios])
            curves.add(case, name, extra_dbm, published["ue_position_bound_m"][case][name], published=True)
    curves.save(run, "5_active_passive")


def _sizes(case):
    return [part.lstrip("KGris") for part in case.split("_")]


if __name__ == "__main__":
    main(Run(__doc__))
