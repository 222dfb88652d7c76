"""Channel-parameter RMSE against SNR: SOMP at three dictionary sizes and ESPRIT, each with least squares."""

import jrcup_framework as jf
from common import Run
from curves import Curves

TITLES = {
    "direct_aoa_deg": "RMSE of the direct angle (deg)",
    "reflected_aoa_deg": "RMSE of the reflected angle (deg)",
    "ris_cosines": "RMSE of ϑ",
    "direct_delay_s": "RMSE of the direct delay (s)",
    "reflected_delay_s": "RMSE of the reflected delay (s)",
}


SOMPS = {
    f"SOMP 2^{power}": {"name": "somp", "dictionary_size": 2**power, "max_candidates": 1} for power in (12, 14, 16)
}
"""As in the paper, each returns one candidate, and is run on unstructured beams."""


class NoPosition(jf.Localizer):
    def localize(self, capture, estimates):
        return jf.Fix.failed("only the channel parameters are compared")


def stages(estimator, refiner=None, localizer=NoPosition):
    builder = jf.PipelineBuilder().estimator(estimator).localizer(localizer)
    return (builder.refiner(refiner) if refiner else builder).build()


def main(run):
    rivals = {name: stages(each, "trust-region-ls") for name, each in {**SOMPS, "ESPRIT": "tensor-esprit"}.items()}
    results = run.compare(
        "channel_parameters",
        {**rivals, "ml": stages("matched-search", "maximum-likelihood")},
        jf.Scenario.paper(),
        sweep={"snr_db": [-10, 0, 10, 20, 30, 40]},
        beams=dict.fromkeys(SOMPS, "random-unstructured"),
    )
    coarse, refined = results.summary(stage=0), results.summary(stage=1)
    curves = Curves("snr_db", "SNR (dB)", TITLES)
    for quantity in TITLES:
        for name in rivals:
            curves.add_rows(quantity, name, coarse, name, quantity)
            curves.add_rows(quantity, f"{name} + LS", refined, name, quantity)
        curves.add_rows(quantity, "ml", refined, "ml", quantity)
        curves.add_rows(quantity, "bound", refined, "ml", quantity, "bound")
        curves.add_rows(quantity, "bound, unstructured beams", refined, "SOMP 2^16", quantity, "bound")
    curves.save(run, "1_channel_parameters")


if __name__ == "__main__":
    main(Run(__doc__))
