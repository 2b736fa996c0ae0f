"""Abrishambaf, Spínola, Faria and Vale (2018): Tables 1 to 3 and Figs. 2 and 3, on `campus`."""

from dermarket.runs.studies.remuneration import claims, figures
from dermarket.runs.studies.remuneration.days import run_days
from dermarket.runs.studies.study import Study, StudySettings

SETTINGS = StudySettings


def conduct(study: Study[StudySettings]) -> None:
    """Plan the campus's day as printed and by our default, then draw and judge it."""
    study.notes += [
        "The campus is synthetic, because the paper's is unpublished. Claims about its results are "
        "therefore untestable. The column `found` says whether our campus agrees with them.",
        "Findings are for the method as printed: no losses, and K-means on unscaled energy and "
        "cost. Our default has path losses, and scales price and energy.",
    ]
    days = run_days(study)
    figures.draw(study, days)
    claims.judge(study, days)
