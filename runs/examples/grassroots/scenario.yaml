description: On the rural grid, DERs invite their neighbours into coalitions, and leave them again
currency: EUR
# The grid and the profiles are those of `rural`. See NOTICE.md. The costs are assumed.
seed: 0
periods: {minutes: 180}  # a day in eight periods
ders: ../rural/ders.csv
profiles: ../rural/profiles.csv
utilities:
  - id: substation
    bus: b2
    demand_kw: {file: ../rural/load.csv, column: load_kw}
grid: {lines: ../rural/lines.csv, buses: ../rural/buses.csv, voltage_kv: 20, losses: path}
market:
  mechanism: coalition
  price_cap: 0.099
coalitions:
  formation: proposals
  reach_hops: 4  # lines across which a DER invites others
  exit_fee: 0.2  # to those who stay
  sharing: gain
