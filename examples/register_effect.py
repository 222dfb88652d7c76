"""An effect written forwards only. It is simulated, allowed for by `auto`, and included in the bound."""

import numpy as np

import jrcup_framework as jf


@jf.register("warm-edges")
class WarmEdges(jf.Effect):
    """The RIS's cells lag by a phase that grows with the square of their distance from its centre."""

    def parameters(self, setup):
        return {"corner_rad": jf.Parameter(0.0, std=0.5)}

    def apply(self, factors, values, setup):
        distances = abs(setup.ris_array.offsets) / setup.ris_array.radius
        return factors.scaled(elements=np.exp(-1j * values["corner_rad"] * distances**2))


if __name__ == "__main__":
    jf.testing.check_component(WarmEdges())
    for receiver in ("unaware", "aware"):
        effect = WarmEdges(receiver=receiver, values={"corner_rad": 0.6})
        scenario = jf.Scenario.paper(beams="random-unstructured", snr_db=40, effects=[effect])
        fix = jf.pipeline("auto").run(scenario.simulate(seed=0))
        error = np.linalg.norm(fix.ue_positions - scenario.ue_positions)
        print(f"{receiver}: {fix.status}, {error:.3f} m off, {dict(fix.effect_values)} {fix.reason}")
    print(f"The bound is {scenario.bounds().ue_positions[0]:.3f} m")
