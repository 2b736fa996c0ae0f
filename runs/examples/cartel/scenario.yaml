description: A cartel of 8 among 12 synthetic DERs unravels when members are free to leave
currency: EUR
# All of this is synthetic. To see the cartel hold, add: --set coalitions.formation=contracts
seed: 0
periods: {count: 4, minutes: 60}
ders: ders.csv
utilities:
  - {id: town, demand_kw: [360, 400, 440, 380]}
grid: {generate: direct, ohm_per_km: 0.2, voltage_kv: 10}
market:
  mechanism: coalition
coalitions:
  formation: open
  sharing: gain
  compare_sharing: [production, shapley, nucleolus]
