"""Localization RMSE against SNR, for 0 to 3 refinements of the grid search."""

import jrcup_framework as jf
from common import PUBLISHED, Run
from curves import Curves

TITLES = {
    "ue_position_m": "RMSE of the UE's position (m)",
    "ris_position_m": "RMSE of the RIS's position (m)",
    "ris_yaw_deg": "RMSE of the RIS's yaw (deg)",
}
KEYS = ["initial_search", "refinement_1", "refinement_2", "refinement_3"]


def main(run):
    published = PUBLISHED["localization_vs_snr"]
    snrs, builder = (published["snr_db"], jf.PipelineBuilder().estimator("tensor-esprit").refiner("trust-region-ls"))
    rivals = {f"paper, {n} refinements": builder.localizer("grid-search", refinements=n).build() for n in range(4)}
    summary = run.compare("localization", {**rivals, "ml": "ml"}, jf.Scenario.paper(), sweep={"snr_db": snrs}).summary()
    curves = Curves("snr_db", "SNR (dB)", TITLES)
    for quantity in TITLES:
        for name, key in zip(rivals, KEYS, strict=True):
            curves.add_rows(quantity, name, summary, name, quantity)
            curves.add(quantity, name, snrs, published[quantity][key], published=True)
        curves.add_rows(quantity, "ml", summary, "ml", quantity)
        curves.add_rows(quantity, "bound", summary, "ml", quantity, "bound")
        curves.add(quantity, "bound", snrs, published[quantity]["bound"], published=True)
    curves.save(run, "2_localization")

    shown = {quantity: TITLES[quantity] for quantity in ("ue_position_m", "ris_position_m")}
    headline = Curves("snr_db", "SNR (dB)", shown, columns=2)
    for quantity in shown:
        headline.add(quantity, "paper", snrs, published[quantity]["refinement_3"], published=True)
        headline.add_rows(quantity, "paper", summary, "paper, 3 refinements", quantity)
        headline.add_rows(quantity, "ml", summary, "ml", quantity)
        headline.add_rows(quantity, "bound", summary, "ml", quantity, "bound")
    headline.save(run, "headline")


if __name__ == "__main__":
    main(Run(__doc__))
