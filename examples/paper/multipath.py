"""RMSE against the number of scatterers on each hop, at 30 dB. Every trial draws new scatterers."""

import jrcup_framework as jf
from channel_parameters import SOMPS, stages
from common import PUBLISHED, Run
from curves import Curves

TITLES = {
    "reflected_aoa_deg": "RMSE of the reflected angle (deg)",
    "ue_position_m": "RMSE of the UE's position (m)",
    "ris_position_m": "RMSE of the RIS's position (m)",
}


def main(run):
    published = PUBLISHED["multipath"]
    counts = published["scatterers_per_hop"]
    rivals = {name: stages(estimator) for name, estimator in SOMPS.items()}
    rivals |= {"SOMP 2^16": stages(SOMPS["SOMP 2^16"], "trust-region-ls", "grid-search"), "ESPRIT": "paper"}
    results = run.compare(
        "multipath",
        {**rivals, "multipath": "multipath"},
        jf.Scenario.paper(snr_db=30, channel="scatterers"),
        sweep={"channel.count": counts},
        beams=dict.fromkeys([*SOMPS, "multipath"], "random-unstructured"),
    )
    coarse, summary = results.summary(stage=0), results.summary()
    curves, angle = Curves("channel.count", "Scatterers on each hop", TITLES), "reflected_aoa_deg"
    for name, key in zip(rivals, ["somp_4096", "somp_16384", "somp_65536", "esprit"], strict=True):
        curves.add_rows(angle, name, coarse, name, angle)
        curves.add(angle, name, counts, published["ris_aoa_rmse_deg"][key], published=True)
    for quantity, key in zip(TITLES, ["ris_aoa_rmse_deg", "ue_position_rmse_m", "ris_position_rmse_m"], strict=True):
        for name, method in [("SOMP 2^16", "somp_ls"), ("ESPRIT", "esprit_ls")]:
            curves.add_rows(quantity, f"{name} + LS", summary, name, quantity)
            curves.add(quantity, f"{name} + LS", counts, published[key][method], published=True)
        curves.add_rows(quantity, "multipath, SOMP's beams", summary, "multipath", quantity)
    curves.save(run, "3_multipath")


if __name__ == "__main__":
    main(Run(__doc__))
