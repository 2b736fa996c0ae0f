"""The figures of loading and bus prices."""

import numpy as np
import pytest

from dermarket.runs import load_scenario, run
from dermarket.runs.views import views_of


@pytest.mark.parametrize("losses", ["flow", "path"])
def test_the_map_opens_on_the_valleys_full_line(losses):
    keys = {"periods": {"count": 2, "start": "2025-03-20T22:00", "minutes": 60}}
    keys |= {"utilities": [{"id": "valley", "bus": "valley", "demand_kw": [300, 1300]}]}
    result = run(load_scenario("congested", keys | {"grid.losses": losses}))
    (view,) = (view for view in views_of(result) if view.title.startswith("Line loading"))
    shown = {trace.name: trace for trace in view.figure.data if trace.visible}
    np.testing.assert_array_equal(shown["At or over the limit"].x, [10, 14, np.nan])
    assert ("Bus" in shown) == (losses == "flow")
    if losses == "flow":
        prices = result["bus_prices"].query("period == 1").price_per_kwh
        np.testing.assert_array_equal(shown["Bus"].marker.color, prices)
