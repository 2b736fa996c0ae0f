description: 60 synthetic DERs find a price although a fifth of all messages is lost
currency: EUR
# All of this is synthetic. To see the same prices in fewer steps, run it with --set messages={}.
# messages.csv follows every message. Try messages.offline=0.1, or messages.loss=1.
seed: 0
periods: {count: 6, minutes: 60}
ders: {count: 60, side_km: 40}
utilities:
  - {id: town, demand_kw: [250, 320, 450, 600, 520, 380]}
grid: {generate: direct, ohm_per_km: 0.2, voltage_kv: 1}
messages: {loss: 0.2, duplicate: 0.05, max_delay_rounds: 3, trace: true}
