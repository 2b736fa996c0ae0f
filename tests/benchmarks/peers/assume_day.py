"""A day in ASSUME: python assume_day.py MARKET.npz each|one. Prints seconds and prices as JSON.

ASSUME's pay-as-clear bids are flat, so each DER bids X' at its linear cost a.
"""

import json
import sys
import time
from datetime import datetime, timedelta

import numpy as np
from assume import World
from assume.common.fast_pandas import FastIndex
from assume.common.forecaster import DemandForecaster, PowerplantForecaster
from assume.common.market_objects import MarketConfig, MarketProduct
from dateutil import rrule

market = dict(np.load(sys.argv[1]))
a, limit_kw, demand_kw = market["a"], market["limit_kw"], market["demand_kw"]
hour, start = timedelta(hours=1), datetime(2026, 1, 1)
end = start + (len(demand_kw) + 1) * hour  # the first hour is for bidding

started = time.perf_counter()
index = FastIndex(start=start, end=end, freq="h")
world = World(log_level="ERROR")
world.setup(start=start, end=end, save_frequency_hours=None, simulation_id="day")
config = MarketConfig(
    market_id="EOM",
    opening_hours=rrule.rrule(rrule.HOURLY, dtstart=start, until=end, cache=True),
    opening_duration=hour,
    market_mechanism="pay_as_clear",
    market_products=[MarketProduct(hour, 1, hour)],
    maximum_bid_volume=1e9,
)
world.add_market_operator("market")
world.add_market("market", config)
world.add_unit_operator("buyer")
world.add_unit(
    "demand",
    "demand",
    "buyer",
    {
        "min_power": 0,
        "max_power": -1e6,
        "bidding_strategies": {"EOM": "demand_energy_naive"},
        "technology": "demand",
    },
    DemandForecaster(index, demand=-np.pad(demand_kw, 1)),
)
for der, cost in enumerate(a):
    operator = f"operator{der if sys.argv[2] == 'each' else 0}"
    if operator not in world.unit_operators:
        world.add_unit_operator(operator)
    most = limit_kw[:, der].max()
    world.add_unit(
        f"der{der}",
        "power_plant",
        operator,
        {
            "min_power": 0,
            "max_power": most,
            "additional_cost": 1000 * cost,
            "bidding_strategies": {"EOM": "powerplant_energy_naive"},
            "technology": "wind",
        },
        PowerplantForecaster(index, availability=np.pad(limit_kw[:, der] / most, 1)),
    )
world.run()
seconds = time.perf_counter() - started
cleared = world.market_operators["market"].markets[0]
role = next(r for r in world.market_operators["market"].roles if r.marketconfig is cleared)
print(json.dumps({"seconds": seconds, "prices": [r["max_price"] / 1000 for r in role.results]}))
