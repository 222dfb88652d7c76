"""UE RMSE against the spacing of the coupled elements, at three RIS powers and 30 dB."""

import warnings

import pandas as pd

import jrcup_framework as jf
from common import PUBLISHED, Run
from curves import Curves

POWERS = [-20, -10, 0]


def main(run):
    published, quantity = PUBLISHED["mutual_coupling"], "ue_position_m"
    spacings = published["spacing_wavelengths"]
    # The paper's rule here: the better of ESPRIT and SOMP starts the least squares.
    starts = ["tensor-esprit", {"name": "somp", "dictionary_size": 2**12}]
    builder = jf.PipelineBuilder().estimator("best-of", estimators=starts)
    paper = builder.refiner("trust-region-ls").localizer("grid-search").build()
    scenario = jf.Scenario.paper(snr_db=30)
    clean = run.compare("uncoupled", {"paper": paper}, scenario, sweep={"ris_power_dbm": POWERS}).summary()

    def coupled(name, pipeline, spacings):
        sweep = {"ris_power_dbm": POWERS, "channel.spacing": spacings}
        with warnings.catch_warnings():
            # The paper's range includes wires that overlap and a RIS that may oscillate.
            warnings.simplefilter("ignore", jf.JrcupWarning)
            channel = scenario.replace(channel="mutual-coupling")
            return run.compare(f"coupled_{name}", {name: pipeline}, channel, sweep=sweep).summary()

    # Where the wires overlap, the bound is far larger than the room, so there is no position to recover.
    apart = [spacing for spacing in spacings if spacing > 1 / 32]
    both = pd.concat([coupled("paper", paper, spacings), coupled("coupling-aware", "coupling-aware", apart)])
    titles = {f"{power}_dbm": f"UE RMSE (m) at a RIS power of {power} dBm" for power in POWERS}
    curves = Curves("channel.spacing", "Spacing in the coupling model (wavelengths)", titles, x_scale="log")
    for power, panel in zip(POWERS, titles, strict=True):
        rows, values = both[both["ris_power_dbm"] == power], published["ue_position_rmse_m"][panel]
        flat = clean[clean["ris_power_dbm"] == power].merge(rows[["channel.spacing"]].drop_duplicates(), how="cross")
        curves.add_rows(panel, "paper", rows, "paper", quantity)
        curves.add(panel, "paper", spacings, values["coupled"], published=True)
        curves.add_rows(panel, "paper, uncoupled", flat, "paper", quantity)
        curves.add(panel, "paper, uncoupled", spacings, values["uncoupled"], published=True)
        curves.add_rows(panel, "coupling-aware", rows, "coupling-aware", quantity)
        curves.add_rows(panel, "bound", rows, "paper", quantity, "bound")
    curves.save(run, "4_mutual_coupling")


if __name__ == "__main__":
    main(Run(__doc__))
