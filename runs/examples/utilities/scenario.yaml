description: Four utilities share 120 synthetic DERs, each of which sells to one of them
currency: EUR
# All of this is synthetic. Try --set market.supply=divisible for the exact equilibrium, and
# --set market.allocation=by_place for the algorithms of Botsis et al. without our improvement.
seed: 0
periods: {count: 8, minutes: 180}
ders:
  count: 120
  side_km: 30
  capacity_kw: {mean: 15, std: 5, min: 1, max: 30}
  cost_per_kwh: {min: 0.05, max: 0.07}
utilities:
  - {id: town, x_km: -7, y_km: 8, demand_kw: [220, 200, 330, 360, 340, 390, 450, 310]}
  - {id: port, x_km: 10, y_km: 9, demand_kw: [150, 150, 280, 330, 330, 280, 180, 160]}
  - {id: farms, x_km: -9, y_km: -9, demand_kw: [60, 120, 170, 120, 110, 160, 130, 70]}
  - {id: works, x_km: 8, y_km: -7, demand_kw: [180, 180, 300, 320, 320, 300, 200, 180]}
grid: {generate: direct, ohm_per_km: 0.4, voltage_kv: 1.5}
market:
  supply: indivisible
  markup: 0.1          # utilities pay a tenth more than the DERs' price,
  markup_to_ders: 0.6  # and the aggregator keeps 40% of that
