"""Studies: each redraws one paper's results, and checks every claim that its text makes.

A study is the module of its name. It has a `SETTINGS` class and a function `conduct(study)`.
"""

STUDIES = (
    "clustering",
    "coalition",
    "allocation",
    "programs",
    "remuneration",
    "stability",
    "remedies",
    "decentral",
)
