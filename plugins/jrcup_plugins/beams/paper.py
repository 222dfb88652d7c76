"""The one draw of structured beams behind the paper's figures."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.toolkit import kronecker_beams

_FREQUENCIES = (
    (-0.5586807645, 0.1783802258, -0.1968614465, 0.5864426217, -0.8518869696),
    (0.8003207098, -1.5094047247, 0.8758741478, -0.2427895363, 0.1668134395),
    (-0.0001143748, -0.3023325726, -0.1467558908),
    (-0.0923385948, -0.1862602114, -0.345560727),
)


@attrs.frozen
class PaperBeams(jf.BeamDesign):
    """The paper's fixed draw: 5 × 5 beams at the BS and 3 × 3 at the RIS, for arrays of any size."""

    def design(self, request: jf.BeamRequest, rng: np.random.Generator) -> jf.Beams:
        if request.transmissions != 9 or request.rf_shape not in ((5, 5), request.bs_array.shape):
            raise jf.InputError(
                f"the paper's beams have rf_shape (5, 5) and 9 transmissions, not {request.rf_shape} and "
                f"{request.transmissions}; choose other beams, such as 'random-structured'"
            )
        return kronecker_beams(request, _FREQUENCIES)
