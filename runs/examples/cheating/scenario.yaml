description: Members of a cartel of synthetic DERs sell above their quotas, and some are found out and fined
currency: EUR
# To deter them, add: --set coalitions.cheating.fine_per_kwh=0.2
# To expel them, add: --set coalitions.cheating.expel=true
seed: 0
periods: {count: 12, minutes: 60}
ders:
  count: 16
  side_km: 20
  capacity_kw: {min: 80, max: 140}
  cost_per_kwh: {min: 0.03, max: 0.04}
  quadratic_cost: {min: 0.0004, max: 0.0007}
utilities:
  - {id: town, demand_kw: [380, 400, 440, 480, 520, 560, 560, 540, 500, 460, 420, 400]}
grid: {generate: direct, ohm_per_km: 0.2, voltage_kv: 10}
market:
  mechanism: coalition
coalitions:
  production_share: 0.65
  sharing: gain
  cheating: {detection: 0.3, fine_per_kwh: 0.05, expel: false}
