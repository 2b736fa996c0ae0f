"""Terms that a report explains, as HTML, if its opening has the pattern before them."""

TERMS = {
    r"money is in m\.u\.": "That stands for monetary units, of no real currency.",
    r"DERs?\b": "A <b>DER</b> is a small producer, or a home that also produces.",
    "open (market|price)": "In the <b>open market</b> every seller takes the price as it comes.",
    "coalition": "A <b>coalition</b> sells for its members as one.",
    "quota": "A <b>quota</b> is what a member has agreed to sell.",
    r"rounds?\b": "A <b>round</b> is one exchange of prices and answers.",
    r"bus(es)?\b": "A <b>bus</b> is a point of the grid at which lines meet.",
    r"rent\b": "<b>Rent</b> is what the grid operator keeps because a limit sets prices apart.",
    "self-sufficiency": "<b>Self-sufficiency</b> is the share of the load that was not imported.",
    "suppliers": "<b>Suppliers</b> sell from outside.",
    "operation cost": "The <b>operation cost</b> values all that was used at its own price.",
    "real-time pricing": "On <b>real-time pricing</b>, consumers use less as their price rises.",
    "voltage along": "1 <b>pu</b> is the nominal voltage.",
}
