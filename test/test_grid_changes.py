"""When the node sends its grid again."""

import numpy as np
import pytest

from gpu_registration.mapping.grid.occupancy import FREE, OCCUPIED, GridMap
from gpu_registration.ros.outputs.grid_changes import GridChanges


def hall(size=200, occupied=(), origin=(0.0, 0.0)):
    cells = np.full((size, size), FREE, np.int8)
    cells[0] = OCCUPIED
    for cell in occupied:
        cells[cell] = OCCUPIED
    return GridMap(cells, 0.05, origin)


@pytest.mark.parametrize(
    "before, after, sent_at",
    [
        pytest.param(hall(), hall(), [], id="the same"),
        pytest.param(hall(), hall(occupied=[(1, 199)]), [30], id="a wall wavers"),
        pytest.param(hall(), hall(occupied=[(1, 199), (9, 9)]), [1], id="a pole appears"),
        pytest.param(hall(occupied=[np.s_[9:12, 9:12]]), hall(), [1], id="a box leaves"),
        pytest.param(hall(), hall(origin=(1.0, 0.0)), [1], id="it moves"),
        pytest.param(hall(), hall(201), [1], id="it grows"),
        pytest.param(hall(1975), hall(1976), [4], id="3.9 MB grow"),
    ],
)
def test_a_change_is_sent_once_and_as_soon_as_it_matters(before, after, sent_at):
    changes = GridChanges()
    assert changes.admit(before, now=0)
    sent = []
    for second in range(1, 70):
        if changes.admit(after, now=second):
            sent.append(second)
        assert changes.is_holding_back == (sent != sent_at)
    assert sent == sent_at
