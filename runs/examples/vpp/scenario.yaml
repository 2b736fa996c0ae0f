description: The operator of a virtual power plant schedules 548 DERs, 20,310 consumers and 10 suppliers for an hour
# The selected scenario of Faria, Spínola and Vale (2016). The totals of each type are theirs, and
# the single units and consumers are synthetic. See NOTICE.md.
seed: 0
currency: m.u.  # the paper's monetary units
ders: ders.csv
consumers: consumers.csv
suppliers: suppliers.csv
vpp:
  supplier_cost: 1.0
  dg_cost: 1.2
  load: 0.8
  idr_capacity: 1.2
  rtp_capacity: 1.0
  alpha_dg: 0.3
  alpha_idr: 0.15
  alpha_rtp: 0.05
  groups: 6
  compare_tariffs: true  # most of the run's time: set it to false in a sweep
engine: {mode: fleet}
