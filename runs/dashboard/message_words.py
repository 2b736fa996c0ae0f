"""What each kind of message says, as the rest of a sentence that begins with its sender.

The first word is a verb in the plural. {to} is the recipient, and {they} its pronoun. {their} is
the sender's. Any other name is a field: one value or a range, and with `:kw` a total of power.
A kind that is not here is told by its docstring.
"""

from dermarket.agents import coalition, feedback, grid_operator, messages, payouts, seller_group
from dermarket.agents.mechanisms import communities
from dermarket.agents.mechanisms.coalitions import (
    bidding,
    forecasts,
    formation,
    markups,
    price_leader,
    temptation,
    terms,
)
from dermarket.agents.mechanisms.coalitions.proposals import (
    cartel,
    foresight,
    members,
    outlook,
    register,
)
from dermarket.agents.mechanisms.consensus import election, gossip, local, waves
from dermarket.agents.mechanisms.day_ahead import ac_operator, buyers, operator
from dermarket.agents.mechanisms.day_ahead import messages as plans
from dermarket.agents.mechanisms.day_ahead import metering as delivery
from dermarket.agents.mechanisms.peer import negotiation
from dermarket.agents.mechanisms.regions import aggregator
from dermarket.agents.networks import ac
from dermarket.agents.networks.allocation import seller, supply
from dermarket.agents.runtime import mail, participant
from dermarket.agents.stages import group_costs, metering
from dermarket.market.bids import AggregateSupply
from dermarket.market.clearing.allocation.equilibrium import Prices, Totals
from dermarket.market.clearing.allocation.portfolio import Split
from dermarket.market.clearing.day_plans.balance import PlanBalance
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.withholding.supply import StoreReport
from dermarket.market.strategies import Feedback
from dermarket.market.tariffs import UpstreamTariff

# For a message to a DER's load, which has no buyer.
TO_LOADS: dict[type, str] = {
    messages.PriceCall: "ask {to} how much less {they} would buy at {price_per_kwh}",
    local.PricesCall: "ask {to} how much less {they} would buy at prices of {prices}",
    messages.Award: "tell {to} to buy {delivered_kw:kw} less than the most",
}
# For the offer of a coalition that learns, which names no quantity and foresees no profit.
PRICE_ALONE = "name a price of {price_per_kwh} to {to}"
# For a member that is tempted, and for a coalition that found no cheat.
LOYAL = "tell {to} that {we} will keep to the quota"
NONE_CAUGHT = "tell {to} that no member was found cheating"
# For a yes or a no.
CHOICES: dict[str, dict[int, str]] = {
    "vote": {1: "would gain", 0: "would be no better off", -1: "would lose"},
    "interested": {True: "would hear terms", False: "would not take part"},
}
WORDS: dict[type, str] = {
    # The open market
    messages.Demand: "ask {to} for up to {demand_kw:kw}",
    messages.Tariff: "tell {to} {their} prices for imports and exports",
    messages.Noted: "confirm to {to}",
    messages.Open: "open trade with {to}",
    messages.Announcement: "tell {to} how much {we} could sell, and from which price",
    messages.OpenLoad: "ask {to} what {they} would use",
    messages.LoadAnnouncement: "tell {to} that {we} would buy up to {demand_kw:kw}",
    messages.PriceCall: "ask {to} what {they} would sell at {price_per_kwh}",
    messages.Offer: "offer {supply_kw:kw} to {to}",
    messages.PieceCall: "ask {to} for each part of the bid",
    messages.CostCall: "ask {to} what it would cost to deliver {delivered_kw:kw}",
    messages.Cost: "tell {to} that it would cost {cost_per_hour} an hour",
    messages.Award: "award {delivered_kw:kw} to {to}, at {price_per_kwh}",
    messages.Receipt: "confirm the sale to {to}",
    messages.Bill: "bill {to} for {supplied_kw:kw} at {price_per_kwh}",
    Feedback: "tell {to} how the period ended",
    feedback.Heard: "confirm the outcome to {to}",
    mail.Received: "acknowledge mail from {to}",
    participant.Working: "tell {to} that the answer is not ready yet",
    participant.Failed: "tell {to} that somebody stayed silent",
    # Delivery
    metering.Nowcast: "ask {to} how much of the sales {they} can deliver",
    metering.Deliverable: "tell {to} that {we} can deliver a share of {share}",
    metering.Reopen: "open the second market with {to}",
    metering.Amend: "give {to} the final sales",
    metering.Amended: "confirm the final sales to {to}",
    metering.Consume: "tell {to} the balance of sales and purchases",
    metering.Usage: "report a load of {load_kw:kw} to {to}",
    metering.Deliver: "tell {to} to deliver",
    metering.Reading: "send {to} the meter readings",
    # Bus prices
    grid_operator.Propose: "ask {to} for bus prices at which the grid can carry the offers",
    grid_operator.BusDispatch: "answer {to} with bus prices of {price_per_kwh}",
    grid_operator.Adopt: "tell {to} that the last plan is traded",
    grid_operator.OperatorStatement: "report the flows to {to}",
    ac.ReactiveCall: "ask {to} what reactive power {they} can give",
    ac.ReactiveOffer: "tell {to} what reactive power {we} can give",
    ac.LoadCall: "ask {to} what {they} would use after these trades",
    ac.LoadSize: "tell {to} that {we} would use {load_kw:kw}",
    # Several utilities and aggregators
    seller.Divide: "let {to} sell to several utilities",
    seller.Divisible: "tell {to} whether {we} can split {their} sales",
    seller.PriceList: "ask {to} what {they} would sell to each utility, at prices of {per_kwh}",
    Split: "tell {to} what {we} would sell to each utility",
    Prices: "ask {to} for the total supply to each utility, at prices of {per_kwh}",
    Totals: "give {to} the total supply to each utility",
    seller.Reserve: "ask {to} how far each price could fall",
    seller.Reserved: "tell {to} how far each price could fall",
    seller.JointCostRequest: "ask {to} what these deliveries would cost",
    seller.JointCost: "tell {to} that they would cost {cost_per_hour} an hour",
    seller.Summed: "tell {to} the sum of the awards",
    seller.Discomfort: "report the cost of the joint sales to {to}",
    seller.Threshold: "ask {to} from which price {they} would sell",
    seller.Starts: "tell {to} that {we} would sell from {price_per_kwh}",
    supply.SupplySummary: "tell {to} the total on offer",
    supply.Lower: "ask {to} how low each price could be",
    supply.Lowest: "tell {to} how low each price could be",
    supply.Finish: "tell {to} that the last answers stand",
    supply.Supplied: "confirm the supplies to {to}",
    aggregator.Ready: "pass the utilities' demands to {to}",
    aggregator.OpenSearch: "open the joint search with {to}",
    aggregator.Settle: "tell {to} to settle at the agreed prices",
    aggregator.Close: "tell {to} to bill the utilities",
    # Coalitions
    bidding.BidCall: "ask {to} for a bid",
    bidding.Bid: "bid up to {limit_kw:kw} to {to}",
    bidding.CurveCall: "ask {to} for points along the bid",
    bidding.CurvePoints: "send {to} points along the bid",
    bidding.Probe: "ask {to} what the outsiders would sell at each price",
    bidding.PriceProbe: "ask {to} what the outsiders would sell at {price_per_kwh}",
    AggregateSupply: "give {to} the outsiders' total supply, with no names",
    terms.Convene: "tell {to} that the open price is {open_price}",
    price_leader.OfferRequest: "ask {to} which price {they} would name with {members:ders}",
    terms.CoalitionOffer: "offer {sales_kw:kw} at {price_per_kwh} to {to}",
    price_leader.Enquiry: "ask {to} how {they} would pay {members:ders}",
    terms.Terms: "tell {to} each member's quota and pay",
    seller_group.Fill: "ask {to} to supply {demand_kw:kw} at the least cost",
    Clearing: "tell {to} what each member supplies",
    seller_group.MarginalCostRequest: "ask {to} what the last kWh would cost",
    seller_group.MarginalCost: "tell {to} that the last kWh costs {price_per_kwh}",
    coalition.Proceeds: "tell {to} that the members sold at {price_per_kwh}",
    coalition.Sanctions: "tell {to} which members were found cheating",
    coalition.Payout: "settle with {to}, by a side payment of {side_payment}",
    payouts.ShareOffer: "offer {to} a share of {amount}",
    payouts.ShareClaim: "claim {amount} from {to}",
    payouts.BargainingTurn: "pass the turn to bargain to {to}",
    payouts.Objection: "object to the share of {to}",
    payouts.Concession: "concede {amount} to {to}",
    price_leader.StandingRequest: "ask {to} what each member has at stake",
    price_leader.Standing: "tell {to} what each member has at stake",
    temptation.SideSale: "tell {to} what a sale above the quota would do to the price",
    temptation.Excess: "tell {to} that {we} will sell {excess_kw:kw} above the quota",
    markups.MarkupRequest: "ask {to} for a mark-up",
    markups.ProfitRequest: "ask {to} what a sale of {sold_kw:kw} would earn",
    markups.SaleProfit: "tell {to} that it would earn {profit} an hour",
    markups.MarkupOffer: "name a mark-up of {markup} to {to}",
    seller_group.Allot: "ask {to} to share {sales_kw:kw} among the members",
    group_costs.ForecastCheck: "ask {to} how much {they} can produce beyond the forecast",
    forecasts.StoreCall: "ask {to} about stores and forecasts",
    StoreReport: "tell {to} about {their} stores and forecasts",
    forecasts.ResidualCall: "ask {to} what the outsiders will leave in the coming periods",
    forecasts.ForecastCall: "ask {to} for the terms of the coming periods",
    forecasts.Ahead: "ask {to} what {they} would bid in period {period}",
    forecasts.Coming: "tell {to} what to expect in the coming periods",
    # Formation
    formation.Ballot: "ask {to} about a move, after which the price would be {price_then}",
    formation.Vote: "tell {to} that {vote}",
    register.Pass: "ask {to} to give each DER a turn",
    members.Turn: "pass the turn to {to}",
    members.Invitation: "invite {to} to act together",
    members.Reply: "tell {to} that {interested}",
    cartel.Proposal: "put terms to {to}, with a price of {price_then}",
    cartel.OutsideProbe: "ask {to} what the outsiders would sell at {price_per_kwh}",
    outlook.Verdict: "tell {to} that {vote}",
    members.Founding: "ask {to} to register a new coalition",
    members.ExitEnquiry: "ask {to} how {we} would fare outside",
    members.ExitTerms: "tell {to} the terms of leaving",
    members.Resignation: "resign from {to}",
    members.Nomination: "name interested neighbours to {to}",
    members.Decided: "tell {to} that the matter is decided",
    members.MembershipCall: "ask {to} for which coalition {they} would sell",
    members.Membership: "tell {to} the membership as it stands",
    register.MergerEnquiry: "ask {to} about a merger",
    register.MergerTerms: "tell {to} what {we} would bring to a merger",
    register.Absorbed: "take over all members of {to}",
    foresight.WhatIf: "ask {to} how the bidding would end after a move",
    foresight.TrialOfferRequest: "ask {to} for a trial offer, which binds nobody",
    cartel.Bidding: "tell {to} that the bidding would end at {price_per_kwh}",
    communities.NewPass: "ask {to} to give each prosumer a turn",
    communities.ProfileCall: "ask {to} what {they} would give and take in each period",
    communities.Profile: "tell {to} what {we} would give and take in each period",
    communities.SavingsProposal: "put a move to {to}, with the saving that it would bring",
    # No aggregator
    election.Explore: "ask {to} to join {their} tree",
    election.JoinedBranch: "tell {to} who joined",
    waves.Survey: "ask {to} for the totals of each branch",
    waves.Surveyed: "report the branch's supply and demand to {to}",
    local.TermsCall: "ask {to} what {they} would trade",
    local.PricesCall: "ask {to} what {they} would sell at prices of {prices}",
    waves.StartGossip: "tell {to} to begin to gossip",
    gossip.SurplusEstimate: "tell {to} next door {their} estimate of the grid's surplus",
    waves.TrialPrices: "ask {to} what each branch would sell at prices of {prices}",
    waves.BranchSupply: "report the branch's supply to {to}",
    waves.SettleBranch: "tell {to} the final price",
    waves.Settled: "tell {to} what the branch sells to the rest",
    waves.Conclude: "tell {to} that the settlement stands",
    negotiation.Greeting: "tell {to} whether {we} would buy or sell",
    negotiation.TradeProposal: "propose trades to {to}, at {price_per_kwh}",
    # Day plans
    plans.OpenPlan: "open a plan with {to}",
    plans.PlanRange: "tell {to} how far {we} can shift {their} power",
    plans.PriceCurve: "ask {to} for the best schedule at prices of {price_per_kwh}",
    plans.Shift: "ask {to} to shift the schedule a little",
    plans.NetSchedule: "send {to} {their} schedule",
    plans.Audit: "ask {to} for the sums that show how good the plan is",
    plans.Audited: "send {to} {their} cost and best profit",
    plans.ClosePlan: "tell {to} that the last schedule stands",
    plans.PlanCosts: "report the plan's cost to {to}",
    buyers.TariffRequest: "ask {to} for the prices of imports and exports",
    UpstreamTariff: "tell {to} {their} prices for imports and exports",
    buyers.Draw: "tell {to} to take this period's part of the plan",
    operator.OpenGrid: "open a plan with {to}",
    operator.Reprice: "ask {to} for new bus prices",
    operator.Relieve: "ask {to} how schedules must shift to keep the limits",
    operator.ByBus: "answer {to} for each bus",
    operator.CheckPlan: "ask {to} whether the grid carries the plan",
    PlanBalance: "tell {to} the plan's cost, and how far it exceeds the limits",
    ac_operator.ReactivePlanCall: "ask {to} for the reactive power of the schedule",
    ac_operator.PlannedKvar: "tell {to} the reactive power at each bus",
    operator.CheckPeriod: "ask {to} whether the grid carries this period",
    operator.Carries: "tell {to} whether the grid carries it",
    operator.Carry: "tell {to} what is delivered at each bus",
    operator.Carried: "report the flows to {to}",
    delivery.Preview: "ask {to} what {they} would give under the plan",
    delivery.NetPower: "tell {to} that {we} would give {net_kw:kw}",
    delivery.RollCall: "ask {to} whether {they} can take part again",
    delivery.LoadsCall: "ask {to} how the loads fare in the plan",
    delivery.PlannedLoads: "tell {to} how {their} loads fare in the plan",
    delivery.Follow: "tell {to} to follow the plan",
    delivery.Metered: "report a net supply of {net_kw:kw} to {to}",
}
